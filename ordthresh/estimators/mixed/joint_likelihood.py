"""What Laplace's approximation and expectation propagation share.

Both take the effects u of all factors together, and approximate their distribution given the
ratings by a normal one. Its mean m maximises h(u) = sum_i l_i(a_i'u) - u'Q u / 2, and its precision
is H = Q - A' diag(l'') A. For Laplace, l_i is the rating's log-likelihood; for expectation
propagation it is a smoothed one. Either way

    log-likelihood = h(m) + (log det Q - log det H) / 2.

Lines of a kinship matrix that were never rated are not in u, and are predicted from the others.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.joint_mode import JointDensity, Mode
from ordthresh.estimators.mixed.marginal import Conditionals, Sites, no_modes_error
from ordthresh.estimators.mixed.noise import is_log_concave
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks
from ordthresh.estimators.start import typical_units
from ordthresh.numerics.block_sizes import BLOCK_CELLS, spans
from ordthresh.spec.specification import Specification

Likelihood = TypeVar("Likelihood", bound="JointLikelihood")


class Differenced(Enum):
    """The columns of the Hessian that are exact: none, those of the random part, or all.

    Each costs a gradient at another point. A search can do with cheaper ones.
    """

    NONE = auto()
    COVARIANCE = auto()
    ALL = auto()


@dataclass(frozen=True)
class JointLikelihood(ABC):
    """The part of a `MarginalLikelihood` that follows from m and H."""

    ratings: RatingBlocks
    random: RandomDesign
    units: FloatArray
    log_concave: bool
    differenced: Differenced = Differenced.ALL

    @classmethod
    def of(
        cls: type[Likelihood],
        design: Design,
        spec: Specification,
        random: RandomDesign | None = None,
    ) -> Likelihood:
        random = random or RandomDesign.of(design, spec.random)
        limits.require(
            f"Too many random effects ({random.pattern.size:,}) times parameters",
            random.pattern.size * spec.size,
            limits.MAX_MODE_DERIVATIVES,
            "Make a factor with many levels random, or pass thresholds_by_time=False.",
        )
        ratings = RatingBlocks(design, spec)
        return cls(ratings, random, typical_units(design, spec), is_log_concave(spec))

    @property
    def design(self) -> Design:
        return self.ratings.design

    @property
    def spec(self) -> Specification:
        return self.ratings.spec

    @abstractmethod
    def _mode(self, params: FloatArray, near: Any) -> Mode | None: ...

    def resumed(self, params: FloatArray, known: Conditionals | None) -> Any:
        return None

    def _sites(self, mode: Any) -> Sites | None:
        return None

    def renewed_at(self, params: FloatArray) -> None:
        return None

    def conditionals(self, params: FloatArray, near: Any = None) -> Conditionals:
        mode = self._existing_mode(params, near)
        covariances = [mode.factor.inverse_blocks(at) for at in self.random.positions]
        for number, column, regression, left in self._unrated():
            width = covariances[number].shape[1]
            further = np.tile(np.eye(width), (len(left), 1, 1))
            at = self.random.positions[number][:, column]
            further[:, column, column] = left + mode.factor.variances_of(regression, at)
            covariances[number] = np.concatenate([covariances[number], further])
        modes, is_noiseless = self._with_unrated(mode.u), mode.latent.is_noiseless
        return Conditionals(modes, tuple(covariances), is_noiseless, self._sites(mode))

    def mode_jacobians(
        self, params: FloatArray, known: Conditionals | None = None
    ) -> tuple[FloatArray, ...]:
        mode = self._existing_mode(params, self.resumed(params, known))
        with np.errstate(all="ignore"):
            return self._with_unrated(mode.factor.solve(self._mixed_derivatives(mode)[0]))

    def shift_variances(
        self,
        params: FloatArray,
        z: FloatArray,
        codes: Sequence[IntArray],
        known: Conditionals | None = None,
    ) -> FloatArray:
        """a' inv(H) a for any rows: `z` is effects by rows, and `codes` give their levels.

        The rows join the ratings with weight zero, which puts the entries of inv(H) that they
        need into the pattern of the factor.
        """
        mode, found = self._existing_mode(params, self.resumed(params, known)), np.empty(z.shape[1])
        random, entries = mode.density.random, params[self.spec.covariance]
        solved = (random.n_levels > np.array(codes).T).all(axis=1)
        joined = random.with_rows(z[:, solved], [own[solved] for own in codes])
        loadings = joined.loadings(entries)
        factor = joined.pattern.factorise(loadings, np.pad(-mode.second, (0, int(solved.sum()))))
        assert factor is not None
        found[solved] = np.einsum("qn,qn->n", loadings, factor.solve_rows(loadings))[
            len(self.design) :
        ]
        others, loadings = np.flatnonzero(~solved), random.terms.root(entries).T @ z
        for span in spans(len(others), BLOCK_CELLS // random.size + 1):
            rows = others[span]
            found[rows] = self._of_unrated_rows(
                mode, loadings[:, rows], [own[rows] for own in codes]
            )
        return found

    def _unrated(self) -> Iterator[tuple[int, int, FloatArray, FloatArray]]:
        """Each factor with unsolved levels, its column of kinship, and `Prior.unsolved`."""
        terms = self.spec.random
        for number, columns in enumerate(terms.columns_by_factor):
            for column, prior in enumerate(terms.priors[columns]):
                if prior.unsolved is not None:
                    yield number, column, *prior.unsolved

    def _with_unrated(self, values: FloatArray) -> tuple[FloatArray, ...]:
        """u or its derivatives by factor, with their predictions at the unsolved levels."""
        found = list(self.random.by_factor(values))
        for number, column, regression, _ in self._unrated():
            further = np.zeros((len(regression), *found[number].shape[1:]))
            further[:, column] = regression @ found[number][:, column]
            found[number] = np.concatenate([found[number], further])
        return tuple(found)

    def _of_unrated_rows(
        self, mode: Mode, loadings: FloatArray, codes: Sequence[IntArray]
    ) -> FloatArray:
        """Such a row's shift is a combination of u, plus what u does not predict of it."""
        random, rows = self.random, np.arange(loadings.shape[1])
        combinations, variances = np.zeros((len(rows), random.size)), np.zeros(len(rows))
        for at, own, columns in zip(
            random.positions, codes, random.terms.columns_by_factor, strict=True
        ):
            solved = own < len(at)
            combinations[rows[solved, None], at[own[solved]]] = loadings[columns, solved].T
            variances += (loadings[columns] ** 2).sum(axis=0) * ~solved
        for number, column, regression, left in self._unrated():
            at, beyond = (
                random.positions[number][:, column],
                codes[number] - random.n_levels[number],
            )
            new, own = rows[beyond >= 0], loadings[random.terms.columns_by_factor[number]][column]
            combinations[new[:, None], at] = own[new, None] * regression[beyond[new]]
            variances[new] -= own[new] ** 2 * (1 - left[beyond[new]])
        return variances + mode.factor.variances_of(combinations, np.arange(random.size))

    def _density(self, params: FloatArray) -> JointDensity:
        random = self.random.at(params[self.spec.correlations])
        return JointDensity.of(self.ratings.latent(params), random, params[self.spec.covariance])

    def _existing_mode(self, params: FloatArray, near: Any) -> Mode:
        with np.errstate(all="ignore"):
            if (mode := self._mode(params, near)) is None:
                raise no_modes_error()
        return mode

    def _value(self, mode: Mode) -> float:
        return mode.value + (mode.density.random.log_determinant - mode.factor.log_determinant) / 2

    def _gradient_from(self, mode: Mode, local: FloatArray, k: FloatArray) -> FloatArray:
        """From that in each rating's local coordinates. `laplace.likelihood` has the formula."""
        random, v = mode.density.random, mode.solved_rows
        columns = random.pattern.columns
        # L[r, c] changes a rating's loading c by z[r], and so its predictor by z[r] u[c].
        by_shift, by_root = mode.latent.in_shift(local), np.empty((len(columns),) * 2)
        for c, own in enumerate(columns):
            by_loading = by_shift * mode.u.take(own) + mode.first * k.take(own) + mode.second * v[c]
            by_root[:, c] = random.z @ by_loading
        by_angle = [
            (of_determinant - mode.factor.trace_with(of_q) - (mode.u + 2 * k) @ (of_q @ mode.u)) / 2
            for of_q, of_determinant in random.prior_derivatives
        ]
        return np.concatenate(
            [self.ratings.gradient(local), by_root[random.terms.entries], by_angle]
        )

    def _mixed_derivatives(self, mode: Mode) -> tuple[FloatArray, FloatArray]:
        """Effects by parameters: the derivatives of the gradient of h at fixed u. And the fixed
        parameters' information if u were known.
        """
        information, mixed = self.ratings.second_derivatives(mode.latent, mode.density.a)
        return np.column_stack([mixed, *self._mixed_in_random(mode)]), information

    def _mixed_in_random(self, mode: Mode) -> list[FloatArray]:
        a, random = mode.density.a, mode.density.random
        z, columns = random.z, random.pattern.columns
        by_root = [
            a.T @ (mode.second * z[r] * mode.u.take(columns[c]))
            + np.bincount(columns[c], mode.first * z[r], len(mode.u))
            for r, c in zip(*random.terms.entries, strict=True)
        ]
        return [*by_root, *(-(of_q @ mode.u) for of_q, _ in random.prior_derivatives)]
