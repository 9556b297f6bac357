"""How far a fit lies from the one that a better approximation of the integral would give.

Nothing is fitted again: from the maximum of one approximation, a single Newton step on the other
is accurate enough to tell the distance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.data.random.effects import with_effects
from ordthresh.estimators.crossing import with_barrier
from ordthresh.estimators.mixed.marginal import Conditionals, WarmStarted
from ordthresh.estimators.mixed.propagation.likelihood import PropagationLikelihood
from ordthresh.estimators.mixed.quadrature.likelihood import QuadratureLikelihood
from ordthresh.estimators.mixed.quadrature.rules import most_nodes
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.search import QuadratureSearch
from ordthresh.estimators.ml import Maximum
from ordthresh.numerics.linalg import factorise
from ordthresh.numerics.newton import Objective
from ordthresh.spec.specification import Specification

# Two nodes are no more accurate than one, so a check has at least so many for so many effects.
_FEWEST_NODES, _FEWEST_FOR_MANY = {1: 7}, 5
_NODES_AGAINST_LAPLACE = {1: 7, 2: 5, 3: 3, 4: 3}
_VALUE_ROUNDING = 1e-13  # relative


@dataclass(frozen=True)
class Accuracy:
    """The largest changes that a grid of `n_quad` nodes makes; infinite if it has no likelihood.

    `estimates` covers their standard errors too, and is on the latent scale. `in_errors` is the
    same in units of the standard errors. With several factors, `variances` holds the relative
    change in each factor's total variance.
    """

    n_quad: int
    estimates: float = np.inf
    in_errors: float = np.inf
    llf: float = np.inf
    variances: tuple[float, ...] = ()

    @property
    def largest(self) -> float:
        return max(self.estimates, self.llf)


def against_more_nodes(
    search: QuadratureSearch, adapted: QuadratureLikelihood, found: Maximum
) -> Accuracy | None:
    """The accuracy of a quadrature, whose nodes are held where they were `adapted` at its maximum.

    None if there is no room for a finer grid.
    """
    spec, solution, rows = search.spec, found.solution, adapted.design
    fewest = _FEWEST_NODES.get(spec.random.n_effects, _FEWEST_FOR_MANY)
    n_quad = min(max(2 * adapted.n_quad, fewest), most_nodes(rows))
    if n_quad <= adapted.n_quad or solution.factor is None:
        return None
    finer = replace(adapted.with_nodes(n_quad), moving=False, held=adapted.held)
    objective: Objective = WarmStarted(finer)
    if search.barrier is not None:
        objective = with_barrier(objective, *search.barrier)
    # In large data the estimates feel a grid's error long before their standard errors do.
    point = objective(solution.params, 1 if search.is_large and adapted.n_quad > 1 else 2)
    value = point.value if search.barrier is None else finer.evaluate(solution.params, 0)[0].value
    if point.gradient is None or value is None:
        return Accuracy(n_quad)
    # Near the boundary, L is ill determined even where L L' is not. The finer grid's information
    # may then be indefinite, which says nothing of the distance, and the fit's own is used.
    factor = None if point.information is None else factorise(point.information, found.free)
    factor = factor or solution.factor
    step, llf = factor.solve(point.gradient), solution.value or 0.0
    rise = abs(value + point.gradient @ step / 2 - llf) - _VALUE_ROUNDING * abs(llf)
    return Accuracy(n_quad, *_changes(spec, found, step, factor.inverse()), max(float(rise), 0.0))


def against_quadrature(
    rows: Design,
    spec: Specification,
    random: RandomDesign,
    found: Maximum,
    conditionals: Conditionals,
) -> Accuracy | None:
    """The accuracy of Laplace's approximation with several factors.

    Each factor in turn is integrated with one node and with several, while the effects of the
    others stay at their modes. The differences are added up. None if no factor has room for that.
    """
    params, factor, terms = found.solution.params, found.solution.factor, spec.random
    shifts = random.loadings(params[spec.covariance]) * conditionals.modes_at(random.codes).T
    rise, gradient, used = 0.0, np.zeros(spec.size), []
    for number, columns in enumerate(terms.columns_by_factor):
        own = terms.factor_of_column == number
        single = replace(spec, random=terms.keeping(own))
        alone = with_effects(rows, rows.covariates.random[:, columns], [number], single.random)
        n_quad = min(_NODES_AGAINST_LAPLACE.get(columns.stop - columns.start, 0), most_nodes(alone))
        if n_quad < min(_NODES_AGAINST_LAPLACE.values()):
            continue
        chosen = np.concatenate([np.ones(spec.covariance.start, bool), own[terms.entries[0]]])
        many = QuadratureLikelihood.of(alone, single, n_quad, shifts[~own].sum(axis=0))
        near = conditionals.modes[number][..., None]
        fine, coarse = (q.evaluate(params[chosen], 1, near)[0] for q in (many, many.with_nodes(1)))
        if fine.gradient is None or coarse.gradient is None:
            return Accuracy(n_quad)
        rise += (fine.value or 0.0) - (coarse.value or 0.0)
        gradient[chosen] += fine.gradient - coarse.gradient
        used.append(n_quad)
    if not used or factor is None:
        return None
    return _after_step(spec, found, factor.solve(gradient), rise, gradient, min(used))


def against_propagation(
    rows: Design, spec: Specification, random: RandomDesign, found: Maximum
) -> Accuracy | None:
    """The accuracy of Laplace's approximation with related levels, where quadrature cannot go."""
    solution = found.solution
    point = (
        PropagationLikelihood.of(rows, spec, random).for_search().evaluate(solution.params, 1)[0]
    )
    if point.gradient is None or solution.factor is None:
        return None
    rise = (point.value or 0.0) - (solution.value or 0.0)
    return _after_step(spec, found, solution.factor.solve(point.gradient), rise, point.gradient, 1)


def _after_step(
    spec: Specification,
    found: Maximum,
    step: FloatArray,
    rise: float,
    gradient: FloatArray,
    n_quad: int,
) -> Accuracy:
    """From the `rise` in the value and the `gradient` that the better approximation has."""
    params, terms = found.solution.params, spec.random
    entries, of_entry = params[spec.covariance], terms.factor_of_column[terms.entries[0]]
    before, after = (
        np.bincount(of_entry, v**2) for v in (entries, entries + step[spec.covariance])
    )
    relative = np.divide(after - before, before, out=np.zeros(len(before)), where=before > 0)
    estimates, in_errors = _changes(spec, found, step, None)
    llf = float(abs(rise + gradient @ step / 2))
    return Accuracy(n_quad, estimates, in_errors, llf, tuple(relative.tolist()))


def _changes(
    spec: Specification, found: Maximum, step: FloatArray, covariance: FloatArray | None
) -> tuple[float, float]:
    """The largest change in the estimates or their errors: on the latent scale, and in errors.

    It is measured in the variances and covariances that users see, and not in the entries of L.
    """
    solution, block = found.solution, spec.covariance
    assert solution.factor is not None
    jacobian = spec.random.covariance_jacobian(spec.random.root(solution.params[block]))

    def errors(matrix: FloatArray) -> FloatArray:
        of_variances = (jacobian @ matrix[block, block] @ jacobian.T).diagonal()
        return np.sqrt(np.abs(np.concatenate([matrix.diagonal()[: block.start], of_variances])))

    before = errors(solution.factor.inverse())
    change = np.abs(np.concatenate([step[: block.start], jacobian @ step[block]]))
    if covariance is not None:
        change = np.maximum(change, np.abs(errors(covariance) - before))
    in_errors = change[before > 0] / before[before > 0]
    return float((change * found.units[: block.stop]).max()), float(in_errors.max(initial=0.0))
