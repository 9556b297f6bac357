"""What an estimator is told, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.weighting.visits import Visits
from ordthresh.data.weighting.weights import Survey
from ordthresh.estimators.divergence import FINITE, Divergence
from ordthresh.estimators.hotelling import Hotelling
from ordthresh.estimators.satterthwaite import Satterthwaite
from ordthresh.numerics.newton import Solution, Status
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class Staying:
    """The fitted logistic model of staying in a study, from which dropout weights come.

    `design` has a row for each of the `visits` at risk, and any limit of the fit.
    """

    design: Design
    spec: Specification
    params: FloatArray
    covariance: FloatArray
    visits: Visits | None = None  # in files of release 0.2.0, they are the ratings

    def visits_behind(self, ratings: Design) -> Visits:
        return self.visits or Visits.of(ratings)


@dataclass(frozen=True)
class Settings:
    """The checked options of a fit. `sandwich.covariances` states each `cov_type`."""

    method: str = "ml"
    cov_type: str = "nonrobust"
    bias_reduction: bool = False
    pseudocount: float = 0.0
    cov_struct: str = "exchangeable"
    maxiter: int = 200
    tol: float = 1e-8
    clusters: IntArray | None = None  # for cov_type 'cluster', if they are not the subjects
    use_correction: bool = True
    callback: Callable[[FloatArray], object] | None = None
    times: FloatArray | None = None  # of the occasions, for cov_struct 'ar1'
    default_cov_type: bool = False  # whether the user left `cov_type` to be chosen
    small_levels: Mapping[str, float] = field(default_factory=dict)  # see data.replication
    deletions: bool = False  # whether to add `Deletions` to a model-based covariance
    survey: Survey | None = None  # for cov_type 'survey'
    staying: Staying | None = None  # if the weights are estimated ones, for dropout
    mostly_small: bool = False  # whether most subjects are in small levels; see data.replication
    unpooled_terms: Sequence[IntArray] = ()  # the slopes of each term with few columns

    @property
    def few_subjects(self) -> bool:
        """Whether the design leaves too few subjects for Wald's tests."""
        return self.mostly_small


@dataclass(frozen=True)
class Convergence:
    """`gradient` is the largest entry, with each covariate measured in standard deviations."""

    status: Status = "converged"
    iterations: int | None = None
    gradient: float | None = None
    condition_number: float = float("nan")

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @classmethod
    def of(cls, solution: Solution, units: FloatArray) -> Convergence:
        condition = np.inf if solution.factor is None else solution.factor.condition_number()
        gradient = float(np.abs(solution.gradient / units).max(initial=0.0))
        return cls(solution.status, solution.iterations, gradient, condition)


@dataclass(frozen=True)
class Pooling:
    """A variance pooled over levels that have few subjects.

    `dispersion` is the variance between subjects over that of independent ratings. `n_pooled`
    subjects share it, and any others keep their own.
    """

    dispersion: float = np.nan
    n_pooled: float = np.nan


@dataclass(frozen=True)
class Deletions:
    """Clusters by effects: the estimate less its one-step approximation without the cluster.

    Each row of `leverage_one` is a direction of the effects about which only one cluster, the
    same entry of `leverage_one_clusters`, says anything.
    """

    changes: FloatArray
    leverage_one: FloatArray
    leverage_one_clusters: IntArray


@dataclass(frozen=True)
class Covariance:
    """The covariance of the estimates. `df` is that of the t reference, if there is one.

    The columns of `leverage_one` are directions that rest on a single subject, so that a sandwich
    has nothing to compare. `reference` serves joint tests. For parameters that are `collapsed`,
    the subjects agree so closely that a sandwich is next to nothing. `overshot` counts the
    subjects whose jackknife step takes the thresholds far out of order. With `satterthwaite`, each
    contrast has degrees of freedom of its own in place of `df`.
    """

    matrix: FloatArray
    df: float | None = None
    n_clusters: float | None = None
    leverage_one: FloatArray | None = None
    reference: Hotelling | None = None
    collapsed: BoolArray | None = None
    pooling: Pooling | None = None
    overshot: int = 0
    deletions: Deletions | None = None
    satterthwaite: Satterthwaite | None = None


@dataclass(frozen=True)
class Method:
    """What inference and the summary may know of the estimator behind an estimate."""

    name: str  # as the user gives it in `method=`
    description: str
    independent: bool  # whether it takes a subject's ratings as independent
    maximises_likelihood: bool = False


MAXIMUM_LIKELIHOOD = Method("ml", "maximum likelihood", independent=True, maximises_likelihood=True)


@dataclass(frozen=True)
class FittedProportions:
    """What a fit to the observed proportions of populations offers."""

    n_populations: int
    n_responses: int  # transformed proportions, over all populations
    n_thin: int  # populations with too few subjects to estimate their weights
    chi_square: float | None  # the weighted residual sum of squares; None without weights


@dataclass(frozen=True)
class Association:
    """The working association of GEE: local log odds ratios, occasions by occasions.

    There is one entry in all if there are no occasions. `smoothed` counts the estimates that
    would have been infinite. The fit used `log_odds` times `shrinkage`.
    """

    log_odds: FloatArray
    smoothed: int = 0
    shrinkage: float = 1.0
    decay: float | None = None  # for 'ar1': the log odds ratio fades as exp(-decay * gap)


@dataclass(frozen=True)
class Estimate:
    """A fit in working coordinates. `params` and the covariance are finite even if it diverges.

    A field is None where the estimator does not offer it.
    """

    spec: Specification
    params: FloatArray
    covariance: Covariance
    convergence: Convergence
    llf: float | None = None
    divergence: Divergence = FINITE
    _: KW_ONLY
    method: Method
    constrained: bool = False  # whether a category's probability is held at zero somewhere
    held_shapes: BoolArray | None = None  # parameters held at a limit of the link's family
    rescued: FloatArray | None = None  # directions (columns) that only a penalty keeps finite
    association: Association | None = None
    proportions: FittedProportions | None = None
    crossed: IntArray | None = None  # `count_crossed`, from a fit that does not hold its rows

    def without_rows(self) -> Estimate:
        """With nothing as long as the ratings."""
        return self
