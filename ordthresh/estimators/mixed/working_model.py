"""The linear mixed model that approximates the ratings near their conditional modes.

A rating with the weight w = -l'' acts as a normal response with variance 1 / w (Wolfinger and
O'Connell 1993). With the columns X of the locations and Z of the random effects,

    V = phi (inv(W) + Z G Z'),    C = inv(X'inv(V) X),    P = inv(V) - inv(V) X C X'inv(V).

Here phi is 1, and G has each term's prior over its levels, with any correlations taken as known.
The *variance parameters* are log(phi), and then the entries of G as in
`RandomTerms.entries`. With V_k the derivative of V in one of them, the expected information of
restricted maximum likelihood (REML) is tr(P V_k P V_l) / 2 (Patterson and Thompson 1971). No
matrix of ratings by ratings is formed: all of this follows from Z'P Z, applied to a few columns.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.numerics.block_sizes import CACHE_CELLS
from ordthresh.numerics.linalg import generalised_inverse

_NO_INFORMATION = 1e-8  # on a variance, as a share of what it would have without the locations
_FEWEST_PROBES = 16  # for each effect, however many levels there are
_DEPENDENT = 1e-9  # the share of a location's information below which the others explain it


class WorkingModel:
    """The model with these columns and `weights`, at a G for each level of ``root @ root.T``.

    `n_ratings` counts those that have any weight.
    """

    def __init__(
        self,
        x: sparse.csr_matrix,
        random: RandomDesign,
        weights: FloatArray,
        n_ratings: float,
        root: FloatArray,
    ) -> None:
        self.random, self.terms = random, random.terms
        factor = random.pattern.factorise(root.T @ random.z, weights)
        assert factor is not None  # no weight is negative
        self._factor = factor
        by_factor = zip(random.n_levels, self.terms.columns_by_factor, strict=True)
        self._root = sparse.block_diag(
            [sparse.kron(sparse.identity(count), root[own, own]) for count, own in by_factor], "csr"
        )
        weighted = random.pattern.matrix(random.z * weights).T.tocsr()
        self._zwz, zwx = weighted @ random.pattern.matrix(random.z), (weighted @ x).toarray()
        explained = self._explained(zwx)
        information = (x.T @ sparse.diags(weights) @ x).toarray() - zwx.T @ explained
        self.covariance = generalised_inverse(information, _DEPENDENT)  # C
        self.rank = int(np.count_nonzero(self.covariance.diagonal()))
        self.residual_df = n_ratings - self.rank
        self._zvx = zwx - self._zwz @ explained  # Z'inv(V) X
        self._zvxc = self._zvx @ self.covariance
        self._places = random.places

    def explained_share(self, effect: int) -> float:
        """How much of the variance of differences in an effect is predicted, among rated levels.

        With K = inv(Q) L'Z'inv(V) X, the standardised effects' errors have the covariance
        inv(H) + K C K'. For n levels, the mean variance of a difference is
        2 (trace - total / n) / (n - 1).
        """
        rated = np.unique(self.random.codes[self.terms.factor_of_column[effect]])
        levels, prior = self._places[effect][rated], self.terms.priors[effect]
        ones, k = (
            np.zeros(self._root.shape[0]),
            self._related(effect, self._root.T @ self._zvx)[rated],
        )
        ones[levels] = 1.0
        k -= k.mean(axis=0)
        trace = self._factor.inverse_blocks(levels[:, None]).sum() + np.vdot(k @ self.covariance, k)
        before = prior.variances(len(self._places[effect]))[rated].sum()
        before -= ones @ self.random.covariance_times(ones) / len(levels)
        return 1 - float((trace - ones @ self._factor.solve(ones) / len(levels)) / before)

    def _related(self, effect: int, columns: FloatArray) -> FloatArray:
        """The covariance of its prior, times the effect's rows of these columns."""
        return self.terms.priors[effect].covariance_times(columns[self._places[effect]])

    def covariance_derivatives(self) -> FloatArray:
        """Those of C in the variance parameters: C X'inv(V) V_k inv(V) X C."""
        derivatives = [self.covariance]
        for a, b in zip(*self.terms.entries, strict=True):
            product = self._zvxc[self._places[a]].T @ self._related(b, self._zvxc)
            derivatives.append(product if a == b else product + product.T)
        return np.array(derivatives)

    def by_parameter(self, of_scale: float, of_effects: FloatArray) -> FloatArray:
        """Derivatives in the variance parameters, from those in log(phi) and in all of G."""
        entries = of_effects[self.terms.entries]
        return np.r_[of_scale, np.where(self.terms.is_variance, entries, 2 * entries)]

    @cached_property
    def absorbed(self) -> FloatArray:
        """Effects by effects: what the locations take from the `restricted_traces`."""
        traces = np.zeros((self.terms.n_effects,) * 2)
        for a, b in zip(*self.terms.entries, strict=True):
            parts = self._zvxc[self._places[a]], self._related(b, self._zvx)
            traces[a, b] = traces[b, a] = np.vdot(*parts)
        return traces

    @cached_property
    def restricted_traces(self) -> FloatArray:
        """Effects by effects, within each term: tr(Z_a'P Z_b)."""
        traces = np.zeros((self.terms.n_effects,) * 2)
        for a, b in zip(*self.terms.entries, strict=True):
            traces[a, b] = traces[b, a] = np.vdot(self._probes[a], self._probed[b][self._places[a]])
        return traces

    @property
    def traces(self) -> FloatArray:
        """Effects by effects, within each term: tr(Z_a'inv(V) Z_b)."""
        return self.restricted_traces + self.absorbed

    def restricted_information(self) -> FloatArray:
        """The expected information of REML in the variance parameters."""
        orders = [{(a, b), (b, a)} for a, b in zip(*self.terms.entries, strict=True)]
        information = np.zeros((len(orders) + 1,) * 2)
        # The derivative of V in log(phi) is V itself, and P V P = P.
        first = self.by_parameter(self.residual_df, self.restricted_traces)
        information[0] = information[:, 0] = first
        for k, one in enumerate(orders, 1):
            for m, other in enumerate(orders[:k], 1):
                total = sum(self._trace_of_square(*ab, *cd) for ab in one for cd in other)
                information[k, m] = information[m, k] = total
        return information / 2

    def _trace_of_square(self, a: int, b: int, c: int, d: int) -> float:
        """tr(P Z_a Z_b' P Z_c Z_d'), with the probes of the factor that has fewer levels."""
        if len(self._places[a]) > len(self._places[c]):
            a, b, c, d = c, d, a, b
        return float(np.vdot(self._probed[b][self._places[c]], self._related(d, self._probed[a])))

    @cached_property
    def _probes(self) -> list[FloatArray]:
        """For each effect, a matrix R of levels by probes, such that R'M R has the trace of M G.

        R is the prior's root times signs. Up to some hundreds of levels those are diagonal, and
        that is exact. Beyond, distant levels
        share a column with irregular signs, and only their entries of M with one another add an
        error (Hutchinson 1990).
        """
        most = max(_FEWEST_PROBES, CACHE_CELLS // self.random.pattern.size)
        probes = []
        for count in self.random.n_levels:
            level, probe = np.arange(count), np.zeros((count, min(count, most)))
            probe[level, level % most] = np.random.default_rng(0).choice([-1.0, 1.0], count)
            probes.append(probe)
        pairs = zip(self.terms.priors, self.terms.factor_of_column, strict=True)
        return [prior.root_times(probes[factor]) for prior, factor in pairs]

    @cached_property
    def _probed(self) -> list[FloatArray]:
        """For each effect a, Z'P Z_a R."""
        found = []
        for places, probes in zip(self._places, self._probes, strict=True):
            zwz = self._zwz[:, places] @ probes
            zvz = zwz - self._zwz @ self._explained(zwz)
            found.append(zvz - self._zvxc @ (self._zvx[places].T @ probes))
        return found

    def _explained(self, products: FloatArray) -> FloatArray:
        """The effects that would be predicted from responses y, given the columns Z'W y."""
        return self._root @ self._factor.solve(self._root.T @ products)


class InformationAxes(NamedTuple):
    """Values and axes (columns) such that axes' I axes is the diagonal matrix of the values.

    A value near zero belongs to a stratum whose degrees of freedom the locations have used up.
    """

    values: FloatArray
    axes: FloatArray

    def step(self, score: FloatArray) -> FloatArray:
        """That of scoring, which leaves the variance of such a stratum as it is."""
        usable = np.where(self.values > _NO_INFORMATION, self.values, np.inf)
        return self.axes @ (score @ self.axes / usable)

    @property
    def errors(self) -> FloatArray:
        """Columns: independent changes of the variances, each of one standard error."""
        return self.axes / np.sqrt(np.maximum(self.values, _NO_INFORMATION))


def information_axes(model: WorkingModel) -> InformationAxes:
    """Those of the restricted information I on phi and the variances."""
    information, (row, column) = model.restricted_information(), model.terms.entries
    levels = np.array(model.random.n_levels)[model.terms.factor_of_column]
    sizes = np.maximum(model.traces.diagonal(), 1e-100) / np.sqrt(levels)
    units = 1 / np.sqrt(np.r_[max(model.residual_df, 1.0), sizes[row] * sizes[column]])
    scaled = information * units * units[:, None]
    # The link fixes phi, so it keeps one degree of freedom where the levels leave none within.
    of_levels = scaled[0, 1:] @ np.linalg.pinv(scaled[1:, 1:], _NO_INFORMATION) @ scaled[0, 1:]
    scaled[0, 0] = max(scaled[0, 0], of_levels + units[0] ** 2 / 2)
    values, axes = np.linalg.eigh(scaled)
    return InformationAxes(values, axes * units[:, None])
