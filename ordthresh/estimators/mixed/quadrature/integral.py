"""Adaptive Gauss-Hermite quadrature of each subject's likelihood, with its exact derivatives.

Sums over i run over a subject's ratings, and sums over k over the nodes. A rating has loadings
a = L'z and log-likelihood l, and l', l'', l''' are derivatives in its linear predictor.

**The value** (Liu and Pierce 1994; Pinheiro and Bates 1995). A subject's likelihood is the
integral of exp(h(u)) / (2 pi)^(q/2), with h(u) = sum_i l_i(a_i'u) - u'u / 2. The nodes t_k of a
rule are moved to u_k = m + R t_k, where m is the mode of h, and R is upper triangular with R R'
the inverse of -h''(m). With the *transform* G = [m, R] and x_k = (1, t_k), u_k = G x_k, and

    Q = log det R + log sum_k w_k exp(h(u_k)).                                              (1)

E and Var are taken over the nodes, with probabilities proportional to the terms of that sum. One
node gives Laplace's approximation.

**The nodes move with the parameters.** Write s_i = R'a_i. G is defined by two constraints:

    c = R'h'(m)          = sum_i l'_i s_i - R'm            = 0,                             (2)
    C = R'h''(m) R + I   = sum_i l''_i s_i s_i' - R'R + I  = 0,                             (3)

with l' and l'' taken at the mode. Let D be a differential at fixed G, and d one that lets G
follow by dm = R v and dR = R B, with B upper triangular. Then dc = 0 and dC = 0 give

    v      = sum_i (Dl'_i s_i + l'_i Ds_i),                                                 (4)
    B + B' = sum_i (dl''_i s_i s_i' + l''_i (Ds_i s_i' + s_i Ds_i')).                       (5)

**The gradient** is the differential of (1):

    dQ = tr B + E dh,    dh(u_k) = sum_i dl_ik - u_k' dG x_k.                               (6)

**The Hessian** would seem to need the second derivatives of G. But Q equals the Lagrangian
Q + p'c + tr(M C) wherever G keeps the constraints, and if the multipliers p and M make the
Lagrangian stationary in G, those second derivatives drop out. It is then enough to differentiate
twice along the straight line on which the parameters and G move at the rates found above:

    d2Q = -sum_j B_jj^2 + Var dh + E d2h + p'd2c + tr(M d2C).                               (7)

Var dh + E d2h is the formula of Louis (1982), and is all that remains if the nodes stay fixed.
For the multipliers, let [n, N] = R' (the derivative of Q in G), which is

    [n, N] = E (sum_i l'_ik s_i - R'u_k) x_k' + [0, I].                                     (8)

As C changes by -(B + B') + sum_i l'''_i (s_i'v) s_i s_i' and c by -v, stationarity requires

    2 M = the symmetric matrix with the upper triangle of N,                                (9)
    p   = n + sum_i l'''_i (s_i'M s_i) s_i.                                                (10)

**How it is computed.** In h, c and C, a rating enters through its *coordinates* only: its local
coordinates at the mode (see `Latent`), and s_i. The rest is quadratic in G. So the last three
terms of (7) are the second differential of

    f = E h + p'c + tr(M C) = sum_i f_i(coordinates of i) - tr(G S G') / 2 + a constant,

    f_i = E l_ik + l'_i p's_i + l''_i s_i'M s_i,      S = E x x' + [0, p'; p, 2 M],

in which the probabilities of E are held fixed. On the straight line the coordinates are linear,
but for the product z'L G, whose second differential is 2 z'dL dG. Hence

    d2f = sum_i (J_i' f''_i J_i + 2 z_i'dL dG g_i) - tr(dG S dG'),                         (11)

where J_i is the differential of the coordinates, and g_i the derivative of f_i in a_i'G.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.quadrature.panels import Panel
from ordthresh.estimators.mixed.quadrature.rules import Rule
from ordthresh.spec.terms import Terms

# In einsum: s subject, n rating, k node, q effect, a and b coordinates, p parameter.


@dataclass(frozen=True)
class Differentials:
    """Derivatives in the parameters (last axis), with the nodes following them if they move."""

    coordinates: FloatArray  # J: coordinates by subjects by ratings
    transform: FloatArray  # dG: subjects by its rows and columns
    log_diagonal: FloatArray  # the diagonal of B: subjects by effects


@dataclass(frozen=True)
class Lagrangian:
    """The derivatives of f that (11) needs."""

    by_shifts: FloatArray  # g: subjects by ratings by the columns of G
    information: FloatArray  # minus f'': coordinates by coordinates by subjects by ratings
    moments: FloatArray  # S for each subject


class Integral:
    """The integrals of one panel's subjects, with derivatives up to `order`.

    `transform` holds each subject's G. Unless the nodes are `moving`, derivatives take it as fixed.
    """

    def __init__(
        self,
        panel: Panel,
        latent: Latent,
        loadings: FloatArray,
        transform: FloatArray,
        rule: Rule,
        order: int,
        moving: bool,
    ) -> None:
        self.panel, self.transform, self.rule, self.moving = panel, transform, rule, moving
        self.root = transform[..., 1:]
        shifts = loadings @ transform  # a'G: the shift at the mode, and then s
        self.at_mode, self.s = latent.shifted(shifts[..., 0]), shifts[..., 1:]
        # A location at node k is its value at the mode less s't_k: one product gives them all.
        coefficients = np.empty((len(latent.locations), *shifts.shape))
        coefficients[..., 0], coefficients[..., 1:] = self.at_mode.locations, -self.s
        at_nodes = replace(latent[..., None], locations=_times(coefficients, rule.points))
        self.terms = at_nodes.terms(max(order, 1))
        u = _times(transform, rule.points)
        log_mass = np.einsum("snk->sk", self.terms.value) - np.einsum("sqk,sqk->sk", u, u) / 2
        log_mass += rule.log_weights
        largest = log_mass.max(axis=1)
        mass = np.exp(log_mass - largest[:, None])
        total = mass.sum(axis=1)
        self.probabilities = mass / total[:, None]
        log_determinant = np.log(np.einsum("sqq->sq", self.root)).sum(axis=1)
        self.values = log_determinant + largest + np.log(total)  # (1)

    def derivatives(self, frequencies: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Each subject's gradient (6) and, at order 2, minus the sum of their Hessians (7).

        Both are in `panel.parameters`, and the sum has a matrix for each row of those. It counts
        each subject `frequencies` times.
        """
        change, rule, probabilities = self.differentials(), self.rule, self.probabilities
        trace = change.log_diagonal.sum(axis=1)
        if self.terms.information is None:
            # dh is linear in these derivatives, so they can be averaged over the nodes first.
            by_local = np.einsum("asnk,sk->asn", self.terms.gradient, probabilities)
            by_s = np.moveaxis(self._first @ (probabilities[..., None] * rule.points[1:].T), 2, 0)
            means = [part[..., None] for part in (*by_local, *by_s)]
            mean = self._dh(change, means, probabilities[:, None] @ rule.products)
            return trace + mean[:, 0], None
        by_coordinates = [*self.terms.gradient, *(self._first * t for t in rule.points[1:])]
        dh = self._dh(change, by_coordinates, rule.products)
        mean = probabilities[:, None] @ dh
        dh -= mean
        dh *= np.sqrt(probabilities * frequencies[:, None])[..., None]
        variance = self.panel.gram(dh, dh)
        return trace + mean[:, 0], self._information_given_nodes(change, frequencies) - variance

    def differentials(self) -> Differentials:
        """How the coordinates and G change with each parameter."""
        jacobian, (row, column) = self.panel.jacobian, self.panel.spec.random.entries
        (count, width, size), (n_local, *_, n_fixed) = self.s.shape, jacobian.shape
        coordinates = np.zeros((n_local + size, count, width, n_fixed + len(row)))
        coordinates[:n_local, ..., :n_fixed] = jacobian
        # L[row, column] changes a'G by z[row] G[column].
        shifts = self.panel.z[..., row] * np.moveaxis(self.transform[:, column], 2, 0)[:, :, None]
        coordinates[: len(self.at_mode.locations), ..., n_fixed:] = -shifts[0]
        coordinates[n_local:, ..., n_fixed:] = shifts[1:]
        rates = np.zeros((count, size, size + 1, coordinates.shape[-1]))  # [v, B]
        if not self.moving:
            return Differentials(coordinates, rates, rates[:, :, 0])
        self._follow(coordinates[:n_local], coordinates[n_local:], rates[:, :, 0], rates[:, :, 1:])
        transform = (self.root @ rates.reshape(count, size, -1)).reshape(rates.shape)
        return Differentials(coordinates, transform, np.einsum("sqqp->sqp", rates[:, :, 1:]))

    @cached_property
    def _first(self) -> FloatArray:
        """l' at the nodes: subjects by ratings by nodes."""
        return self.at_mode.in_shift(self.terms.gradient)

    @cached_property
    def _terms_at_mode(self) -> tuple[Terms, Terms]:
        """l' and l'' at the mode, with their derivatives in the local coordinates."""
        return self.at_mode.shift_terms()

    def _follow(self, d_local: FloatArray, d_s: FloatArray, v: FloatArray, b: FloatArray) -> None:
        """Fill in v and B, and turn the differentials at fixed G into those that follow it."""
        (first, second), s = self._terms_at_mode, self.s
        (count, width, size), s_transposed = s.shape, s.swapaxes(1, 2)
        v[:] = s_transposed @ np.einsum("asn,asnp->snp", first.gradient, d_local)  # (4)
        v += np.einsum("sn,qsnp->sqp", first.value, d_s)
        d_local[: len(self.at_mode.locations)] -= s @ v
        outer = (s_transposed[:, :, None] * s_transposed[:, None]).reshape(count, -1, width)
        through_second = outer @ np.einsum("asn,asnp->snp", second.gradient, d_local)
        through_s = np.moveaxis((s_transposed * second.value[:, None]) @ d_s, 0, 1)
        both = through_second.reshape(b.shape) + through_s + through_s.swapaxes(1, 2)  # (5)
        b[:] = both * (np.triu(np.ones((size, size))) - np.eye(size) / 2)[..., None]
        d_s += s @ np.moveaxis(b, 2, 0)

    def _dh(
        self, change: Differentials, by_coordinates: list[FloatArray], products: FloatArray
    ) -> FloatArray:
        """Subjects by nodes by parameters: dh of (6), from l's derivatives and each x x'."""
        dh = by_coordinates[0].swapaxes(1, 2) @ change.coordinates[0]
        for derivative, differential in zip(
            by_coordinates[1:], change.coordinates[1:], strict=True
        ):
            dh += derivative.swapaxes(1, 2) @ differential
        if self.moving:
            count, size = self.root.shape[:2]
            g_dg = self.transform.swapaxes(1, 2) @ change.transform.reshape(count, size, -1)
            dh -= products @ g_dg.reshape(count, -1, dh.shape[2])
        return dh

    def _information_given_nodes(
        self, change: Differentials, frequencies: FloatArray
    ) -> FloatArray:
        """Minus all of (7) but the variance: sum_j B_jj^2 - d2f, summed over the subjects."""
        f = self._with_constraints(self._expected()) if self.moving else self._expected()
        local = f.information * frequencies[:, None]
        weighted = np.einsum("absn,bsnp->asnp", local, change.coordinates)
        gram = self.panel.gram
        information = gram(change.coordinates, weighted)
        if not self.moving:
            return information
        by_subject, d_transform = frequencies[:, None, None], change.transform.swapaxes(0, 1)
        information += gram(change.log_diagonal, change.log_diagonal * by_subject)
        information += gram(d_transform, (f.moments * by_subject) @ d_transform)
        # In z'dL dG g, L[row, column] multiplies row `column` of dG by row `row` of z g'.
        z_g = self.panel.z.swapaxes(1, 2) @ f.by_shifts * by_subject
        (row, column), d_root = self.panel.spec.random.entries, np.zeros(d_transform.shape)
        d_root[column, :, :, np.arange(-len(row), 0)] = z_g[:, row].swapaxes(0, 1)
        mixed = gram(d_root, d_transform)
        return information - mixed - mixed.swapaxes(1, 2)

    def _expected(self) -> Lagrangian:
        """The derivatives of E h, the first part of f."""
        assert self.terms.information is not None
        size, in_shift = len(self.rule.points), self.at_mode.in_shift
        weighted_products = self.probabilities[..., None] * self.rule.products
        local = self.terms.information @ weighted_products  # E (minus l's Hessian) x x'
        local = local.reshape(*local.shape[:-1], size, size)
        n_local, with_shift = len(local), in_shift(local)
        information = np.empty((n_local + size - 1, n_local + size - 1, *self.s.shape[:2]))
        information[:n_local, :n_local] = local[..., 0, 0]
        information[n_local:, :n_local] = np.moveaxis(with_shift[..., 0, 1:], -1, 0)
        information[:n_local, n_local:] = information[n_local:, :n_local].swapaxes(0, 1)
        in_s = in_shift(with_shift)[..., 1:, 1:]
        information[n_local:, n_local:] = np.moveaxis(in_s, (2, 3), (0, 1))
        moments = (self.probabilities @ self.rule.products).reshape(-1, size, size)
        return Lagrangian(self._first @ weighted_products[..., :size], information, moments)

    def _multipliers(self, expected: Lagrangian, third: FloatArray) -> tuple[FloatArray, ...]:
        """p and M of each subject, given l''' at the mode."""
        s = self.s
        in_transform = s.swapaxes(1, 2) @ expected.by_shifts  # (8)
        in_transform -= self.root.swapaxes(1, 2) @ self.transform @ expected.moments
        upper = np.triu(in_transform[..., 1:] + np.eye(s.shape[2]))
        m = (upper + np.triu(upper, 1).swapaxes(1, 2)) / 2  # (9)
        s_m_s = np.einsum("snq,snq->sn", s @ m, s)
        return in_transform[..., 0] + np.einsum("sn,snq->sq", third * s_m_s, s), m  # (10)

    def _with_constraints(self, f: Lagrangian) -> Lagrangian:
        """Add the derivatives of p'c + tr(M C) to those of E h, in place."""
        (first, second), s = self._terms_at_mode, self.s
        assert first.information is not None and second.information is not None
        third, n_local = self.at_mode.in_shift(second.gradient), len(first.gradient)
        p, m = self._multipliers(f, third)
        m_s = s @ m
        p_s, s_m_s = np.einsum("snq,sq->sn", s, p), np.einsum("snq,snq->sn", m_s, s)

        f.by_shifts[..., 0] += second.value * p_s + third * s_m_s
        f.by_shifts[..., 1:] += first.value[..., None] * p[:, None]
        f.by_shifts[..., 1:] += 2 * second.value[..., None] * m_s

        information = f.information
        information[:n_local, :n_local] += first.information * p_s + second.information * s_m_s
        mixed = p.T[:, None, :, None] * first.gradient
        mixed += 2 * np.moveaxis(m_s, 2, 0)[:, None] * second.gradient
        information[n_local:, :n_local] -= mixed
        information[:n_local, n_local:] -= mixed.swapaxes(0, 1)
        information[n_local:, n_local:] -= 2 * np.moveaxis(m, 0, 2)[..., None] * second.value

        f.moments[:, 0, 1:] += p
        f.moments[:, 1:, 0] += p
        f.moments[:, 1:, 1:] += 2 * m
        return f


def _times(stack: FloatArray, matrix: FloatArray) -> FloatArray:
    """stack @ matrix as one product, where NumPy would loop over many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
