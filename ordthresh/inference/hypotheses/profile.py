"""Profile-likelihood intervals (Venzon and Moolgavkar 1988).

Let l(v) be the greatest log-likelihood with one parameter held at v. Its limits are the two v with

    sqrt(2 (l(estimate) - l(v))) = c,

for the critical value c of a Wald interval. With a sandwich covariance, c is multiplied by the
ratio of the sandwich standard error to the model-based one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ordthresh._messages import NotApplicable, listing, show, suggestion, warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.separation import parameters_to_fix
from ordthresh.estimators.shapes import maximize_with_shapes
from ordthresh.estimators.start import typical_units
from ordthresh.inference import dependence
from ordthresh.inference.fit import Fit
from ordthresh.numerics.linalg import dense, factorise
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, Objective, Solution, maximize

_DOUBLINGS = 12  # of the distance from the estimate, before a limit is taken as infinite
_STALLS = 8  # maximisations that fail, before a limit is given up
# How far a shape of the link is followed before its limit is taken as infinite.
_WIDEST_SHAPE = {True: np.log(100.0), False: 25.0}  # on the log scale for a positive shape


def chosen_parameters(fit: Fit, cols: Any) -> IntArray:
    names = fit.names
    if cols is None:
        return np.arange(len(names))
    positions = []
    listed: Any = [cols] if isinstance(cols, str) or not np.iterable(cols) else cols
    for col in listed:
        whole = isinstance(col, int | np.integer) and not isinstance(col, bool)
        if col not in names and not (whole and -len(names) <= col < len(names)):
            hint = " Pass it as method='profile'." if col == "profile" else suggestion(col, names)
            raise ValueError(f"cols has {show(col)}, which is not a parameter.{hint}")
        positions.append(col % len(names) if whole else names.index(col))
    return np.array(positions, dtype=np.intp)


def plain_likelihood(fit: Fit) -> Profiled:
    return Profiled(Likelihood(fit.ratings("A profile interval").design.collapsed(), fit.spec))


class Profiled(NamedTuple):
    """A likelihood, known to some `resolution`. Where it `is_endless`, a profile is level."""

    objective: Objective
    resolution: float = 0.0
    is_endless: Callable[[FloatArray], bool] = lambda params: False


def profile_intervals(
    fit: Fit, likelihood: Callable[[], Profiled], positions: IntArray, alpha: float
) -> FloatArray:
    critical = fit.critical(alpha)
    dependence.require_likelihood(fit, "A profile interval", "Use method='wald', or bootstrap.")
    dependence.require_maximum(fit, "A profile interval", "Use method='wald'.")
    if fit.estimate.constrained:
        raise NotApplicable(
            "This fit holds a category's probability at zero, where the likelihood ratio is not "
            "chi-square. Merge categories, or use method='wald'."
        )
    if fit.divergence.has_no_limit or fit.diverging[fit.spec.scale].any():
        raise NotApplicable(
            "The data do not identify some parameters, so the likelihood has no single maximum to "
            "profile. Drop the terms that the summary names, or use method='wald'."
        )
    if dependence.is_ignored_by_covariance(fit):
        raise NotApplicable(
            "A profile interval would take each subject's repeated ratings as independent. Fit "
            "with cov_type='CR3', by which it is then corrected, or leave groups= out."
        )
    optimum = _Optimum.of(fit, likelihood())
    limits = np.empty((len(positions), 2))
    for row, position in enumerate(positions):
        profile = _Profile(fit, optimum, position)
        limits[row] = [profile.limit(side, critical * profile.inflation) for side in (-1, 1)]
    if (failed := np.isnan(limits).any(axis=1)).any():
        names = listing((fit.names[i] for i in positions[failed]), quote=False)
        warn(
            f"The likelihood could not be followed to a limit of {names}, which is NaN. Use "
            "method='wald' or bootstrap for it.",
            ConvergenceWarning,
        )
    return limits


@dataclass(frozen=True)
class _Optimum:
    """A point where the likelihood is at its supremum, and the model-based covariance there."""

    likelihood: Profiled
    params: FloatArray
    covariance: FloatArray
    units: FloatArray

    @classmethod
    def of(cls, fit: Fit, likelihood: Profiled) -> _Optimum:
        estimate, divergence, objective = fit.estimate, fit.divergence, likelihood.objective
        units = typical_units(fit.ratings("A profile interval").design, fit.spec)
        params, free = estimate.params, np.ones(len(units), dtype=bool)
        if divergence:
            free = ~parameters_to_fix(divergence.unidentified, units)
        if divergence.limit is not None:
            for distance in 1.3 ** np.arange(100):
                params = estimate.params + distance * divergence.limit
                if (objective(params, 1).value or 0.0) > (estimate.llf or 0.0) - 1e-7:
                    break
        if (held := estimate.held_shapes) is not None:
            free &= ~held
        information = objective(params, 2).information
        if information is None or (factor := factorise(information, free)) is None:
            raise NotApplicable(
                "The information is singular at the estimate, so the likelihood cannot be "
                "profiled. Drop the terms that the summary names."
            )
        return cls(likelihood, params, factor.inverse(), units)


class _Profile:
    """The greatest likelihood at each value of one of the user's parameters.

    In the working parameters p, that parameter is (weights @ p) * exp(stretch @ p); `stretch` is
    zero unless there are scale effects. Holding it fixed determines one entry of p, the `pivot`,
    from the others. A *point* is p with the parameter's value written in place of that entry.
    """

    def __init__(self, fit: Fit, optimum: _Optimum, position: int) -> None:
        spec, shift = fit.spec, fit.schema.centring.scale
        self.fit, self.optimum = fit, optimum
        gradient = fit.to_working(fit.unit_rows([position]))[0]
        self.weights, self.stretch = gradient.copy(), np.zeros(spec.size)
        if position < spec.scale.start and shift.centre.any():
            self.stretch[spec.scale] = shift.centre @ shift.back
            self.weights[spec.scale] = 0.0
            self.weights /= np.exp(self.stretch @ fit.estimate.params)
        self.pivot = int(np.argmax(np.abs(self.weights) / optimum.units))
        self.free = np.arange(spec.size) != self.pivot
        self.start = optimum.params.copy()
        self.start[self.pivot] = (
            self.weights @ optimum.params * np.exp(self.stretch @ optimum.params)
        )
        self.estimate, self.unbounded = fit.params[position], fit.unbounded[position]
        shapes = dict(enumerate(spec.link.free_shapes, spec.shapes.start))
        self.is_shape = position in shapes
        self.logged = shapes.get(position) in spec.link.positive_shapes
        variance = gradient @ optimum.covariance @ gradient
        self.stalls = 0
        self.inflation, self.step = 1.0, np.abs(gradient / optimum.units).max()
        self.tangent = np.zeros(spec.size)
        self.unbounded |= not variance > 0
        if not self.unbounded:
            self.step, self.tangent = np.sqrt(variance), optimum.covariance @ gradient / variance
        if not fit.cov_kind.is_model_based:
            # A sandwich knows nothing of an infinite estimate, so assume the worst dependence.
            worst = np.sqrt(dependence.largest_cluster(fit))
            self.inflation = worst if self.unbounded else fit.bse[position] / self.step
        if self.logged:
            self.step = 0.5 if self.unbounded else min(self.step / self.start[self.pivot], 1.0)

    def _evaluate(self, value: float, point: FloatArray, order: int) -> Evaluation:
        """The log-likelihood with the parameter at `value`; the point's pivot is not read."""
        pivot, weights, exponent = self.pivot, self.weights, self.stretch @ point
        if not abs(exponent) < 500:
            return INFEASIBLE
        target, params = value * np.exp(-exponent), point.copy()
        params[pivot] = (target - weights[self.free] @ point[self.free]) / weights[pivot]
        found = self.optimum.likelihood.objective(params, order)
        if not found.feasible or found.gradient is None:
            return INFEASIBLE
        # The Jacobian of the parameters in the point is the identity plus `change` in one row.
        change = -(weights + target * self.stretch) / weights[pivot]
        change[pivot] = -1.0
        information = found.information
        if information is not None and (change[self.free].any() or self.fit.spec.link.free_shapes):
            information = dense(information)
            information = information + np.outer(information[:, pivot], change)
            information += np.outer(change, information[pivot])
            curvature = found.gradient[pivot] * target / weights[pivot]
            information -= curvature * np.outer(self.stretch, self.stretch)
        return Evaluation(found.value, found.gradient + found.gradient[pivot] * change, information)

    def _value_at(self, distance: float) -> float:
        centre = self.start[self.pivot]
        return centre * np.exp(distance) if self.logged else centre + distance

    def _maximise_at(self, value: float, near: FloatArray, tangent: FloatArray) -> Solution | None:
        """The maximum at `value`, started from a maximum that is `near` it."""
        objective, spec = partial(self._evaluate, value), self.fit.spec
        options: dict[str, Any] = {
            "tol": 1e-5,
            "units": self.optimum.units,
            "resolution": self.optimum.likelihood.resolution,
            "stop_on_divergence": True,
        }
        guided = near + tangent * (value - near[self.pivot])
        guided[spec.shapes] = near[spec.shapes]
        for start in (guided, near.copy()):
            start[self.pivot] = value
            try:
                if spec.link.free_shapes:
                    arguments = objective, spec, start, self.free
                    found = maximize_with_shapes(*arguments, maxiter=48, **options)[0]
                else:
                    found = maximize(objective, start, free=self.free, **options)
            except ValueError:  # the start is impossible
                continue
            if found.status in ("converged", "singular") or (
                found.status == "divergent" and abs(found.gradient @ found.step) < 1e-4
            ):
                return replace(found, params=np.where(self.free, found.params, value))
            self.stalls += 1
        return None

    def limit(self, side: int, critical: float) -> float:
        """The limit on one `side` (-1 or 1), where the root of the likelihood ratio is `critical`.

        The distance from the estimate is found by the secant method. It at most doubles until the
        limit is bracketed by `inside` and `outside`; then bisection replaces any step that leaves
        the bracket. NaN if the profile cannot be followed.
        """
        no_limit = 0.0 if self.logged and side < 0 else side * np.inf
        if self.estimate == side * np.inf:
            return no_limit
        # Each maximisation starts from the nearest maximum, moved along the profile's tangent.
        near, tangent, first = self.start, self.tangent, critical * self.step
        inside, outside, last = 0.0, np.inf, (0.0, 0.0)
        farthest = 2.0**_DOUBLINGS * first + 4 * abs(self.start[self.pivot]) * self.unbounded
        if self.is_shape:
            here = np.log(near[self.pivot]) if self.logged else near[self.pivot]
            farthest = _WIDEST_SHAPE[self.logged] - side * here
        distance, self.stalls = min(first, farthest), 0
        for _ in range(120):
            if inside >= farthest:
                return no_limit
            value = self._value_at(side * distance)
            if (found := self._maximise_at(value, near, tangent)) is None or found.value is None:
                distance = (inside + distance) / 2
                if distance - inside < 1e-7 * first or self.stalls > _STALLS:
                    break
                continue
            root = np.sqrt(2 * max((self.fit.estimate.llf or 0.0) - found.value, 0.0))
            if root < critical:
                if self.optimum.likelihood.is_endless(found.params):
                    return no_limit
                if value != near[self.pivot]:
                    tangent = (found.params - near) / (value - near[self.pivot])
                inside, near = distance, found.params
            else:
                outside = distance
            slope = (root - last[1]) / (distance - last[0]) if distance != last[0] else 0.0
            last, guess = (distance, root), distance + (critical - root) / max(slope, 1e-300)
            if abs(root - critical) < max(2e-5, self.optimum.likelihood.resolution) and slope > 0:
                return self._value_at(side * guess)
            if outside - inside < 1e-7 * outside:
                break  # the profile jumps here, from one local maximum to another
            if np.isinf(outside):
                distance = min(guess, 2 * distance, farthest)
            else:
                distance = guess if inside < guess < outside else (inside + outside) / 2
        return np.nan
