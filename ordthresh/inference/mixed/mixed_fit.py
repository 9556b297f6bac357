"""A fit with random effects: their covariance, and each level's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ordthresh._messages import choose, listing
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.factors import effect_names, variance_names
from ordthresh.estimators.estimate import Covariance
from ordthresh.estimators.mixed.estimator import MixedEstimate, MixedSettings, marginal_likelihood
from ordthresh.estimators.mixed.marginal import Conditionals, MarginalLikelihood
from ordthresh.estimators.mixed.small_sample import adjusted_covariance
from ordthresh.estimators.separation import in_limit
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed.predictor import PopulationPredictor
from ordthresh.spec.predictor import Predictor

_NO_VARIANCE = 1e-7  # a standard deviation that is rounding error beside the others of its term


@dataclass
class MixedFit(Fit):
    """Its probabilities are the population's, or with `at_zero` a subject's with no effects."""

    estimate: MixedEstimate
    settings: MixedSettings
    at_zero: bool = False

    def viewed(self, effects: Any) -> MixedFit:
        zero = choose("effects", effects, ("marginal", "zero")) == "zero"
        return self if zero == self.at_zero else replace(self, at_zero=zero)

    @property
    def is_adjusted(self) -> bool:
        """Whether the tests allow for few units. That needs a maximum to start from."""
        return bool(self.settings.few_units) and self.estimate.convergence.converged

    @property
    def for_tests(self) -> Covariance:
        return _adjusted(self) if self.is_adjusted else self.estimate.covariance

    @cached_property
    def names(self) -> list[str]:
        return [*self.schema.param_names(self.spec), *variance_names(self.schema.factors)]

    @cached_property
    def effect_names(self) -> list[str]:
        return effect_names(self.schema.factors)

    @cached_property
    def predictor(self) -> Predictor:
        kind = Predictor if self.at_zero else PopulationPredictor
        return kind(self.spec, self.estimate.params, self.estimate.divergence.limit)

    def whose(self, which: str) -> str:
        if self.at_zero or which in ("latent", "linear"):
            return ", for a subject with zero random effects"
        return ", averaged over the population of subjects"

    @property
    def has_several_factors(self) -> bool:
        return len(self.schema.factors) > 1

    def factor_number(self, name: Any) -> int:
        """The position of the factor that a user names; None will do if there is only one."""
        names = [factor.name for factor in self.schema.factors]
        name = f"{name} ar1" if name not in names and f"{name} ar1" in names else name
        if name is None and self.has_several_factors:
            raise ValueError(f"Say which random factor: one of {listing(names, 20)}.")
        return 0 if name is None else names.index(choose("factor", name, names))

    def kinship_column(self, name: Any) -> int | None:
        """The column of the kinship term with this name, such as "line kinship", if any."""
        pairs = zip(self.schema.factors, self.spec.random.columns_by_factor, strict=True)
        of_terms = {
            f"{f.name} kinship": own.start + f.kinship for f, own in pairs if f.kinship is not None
        }
        return of_terms.get(name) if isinstance(name, str) else None

    @property
    def n_quad(self) -> int:
        return self.estimate.n_quad

    @property
    def conditionals(self) -> Conditionals:
        assert self.estimate.conditionals is not None
        return self.estimate.conditionals

    @cached_property
    def root(self) -> FloatArray:
        """L, in working coordinates."""
        return self.spec.random.root(self.estimate.params[self.spec.covariance])

    @cached_property
    def back(self) -> FloatArray:
        """The matrix that turns L into the root of the user's variances and covariances."""
        assert isinstance(self.schema.centring, MixedCentring)
        return self.schema.centring.back * self.latent_unit

    @property
    def effects_covariance(self) -> FloatArray:
        """That of the user's effects of all factors, which is block diagonal."""
        return self.spec.random.symmetric(self.params[self.spec.covariance])

    def rank(self, columns: slice) -> int:
        """The number of directions in which the effects of a term or a factor vary."""
        return int(np.count_nonzero(self.root.diagonal()[columns]))

    @cached_property
    def vanished(self) -> BoolArray:
        """The parameters that are the variance, or a covariance, of an effect with no variance."""
        spreads = np.linalg.norm(self.back @ self.root, axis=1)
        largest = np.linalg.norm(self.back, axis=1) * np.linalg.norm(self.root)
        zero = spreads <= _NO_VARIANCE * largest
        row, column = self.spec.random.entries
        vanished = np.zeros(self.spec.size, dtype=bool)
        vanished[self.spec.covariance] = zero[row] | zero[column]
        return vanished

    @cached_property
    def has_no_effects(self) -> BoolArray:
        """The correlations whose variance has `vanished`, and which so mean nothing."""
        terms, found = self.spec.random, np.zeros(self.spec.size, dtype=bool)
        is_zero = self.vanished[self.spec.covariance][terms.is_variance]
        found[self.spec.correlations] = is_zero[[column for column, _ in terms.axes]]
        return found

    @cached_property
    def at_a_bound(self) -> BoolArray:
        """Variances that have the largest sum that is tried, and correlations that were held."""
        spec, found = self.spec, np.zeros(self.spec.size, dtype=bool)
        found[spec.deviations] = self.estimate.at_the_wall
        if self.estimate.free is not None:
            found[spec.correlations] = ~self.estimate.free[spec.correlations]
        return found & ~self.diverging & ~self.vanished

    @cached_property
    def params(self) -> FloatArray:
        """A variance that diverges can only grow; in any other direction it is undetermined."""
        params = super().params.copy()
        own = params[self.spec.covariance]
        own[self.spec.random.is_variance & (own < 0)] = np.nan
        return params

    @cached_property
    def unbounded(self) -> BoolArray:
        return self.diverging | self.vanished | self.at_a_bound

    @cached_property
    def covariance(self) -> FloatArray:
        """An estimate on the boundary is not normal, and has no standard error."""
        matrix = super().covariance.copy()
        held = self.vanished | self.at_a_bound
        matrix[held, held] = np.nan
        return matrix

    def likelihood(self, purpose: str, limit: bool = True) -> MarginalLikelihood:
        """The function that was maximised; under separation, its `limit`."""
        design = self.ratings(purpose).design
        design = in_limit(design, self.estimate.divergence.limit) if limit else design
        return marginal_likelihood(design, self.spec, self.n_quad, self.settings.by_propagation)


@finding("covariance for tests", MixedFit, usual=lambda fit: fit.for_tests)
def _adjusted(fit: MixedFit) -> Covariance:
    return adjusted_covariance(fit.ratings("The covariance for tests").design, fit.estimate)
