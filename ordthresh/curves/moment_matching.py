"""The method of moments: as many of mean, variance, skewness and kurtosis as free parameters.

The shapes are solved from the skewness and kurtosis, by Johnson's (1949) equations 16 and 37,
quadrature for S_B, or Abberger's equation 5. Then scale gives the variance, and loc the mean.

Counts are placed at the middles of their classes. For classes of equal width w, Sheppard's
corrections are m2 - w^2 / 12 and m4 - m2 w^2 / 2 + 7 w^4 / 240.

The covariance is J^-1 M J^-T by the delta method, where J holds the derivatives of the curve's
moments in the parameters, and M is the covariance of the sample's moments.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from ordthresh._messages import Note
from ordthresh._typing import FloatArray
from ordthresh.curves.problem import CurveEstimate, CurveProblem
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.curves.standard_errors import sandwich
from ordthresh.distributions._families import POSITIVE, CurveFamily
from ordthresh.distributions._geometry import johnson_system, lognormal_beta2, lognormal_delta
from ordthresh.distributions._laws import GUMBEL, FourMoments
from ordthresh.distributions._shaped import GenLogisticLaw
from ordthresh.distributions._transforms import ASINH, LOG, LOGIT

_NAMES = ("mean", "variance", "skewness", "kurtosis")


def _sample_moments(
    points: FloatArray, shares: FloatArray, width: float
) -> tuple[FourMoments, FloatArray]:
    """The moments, and each point's influence on mean, standard deviation, skewness, kurtosis."""
    mean = shares @ points
    unit = np.abs(points - mean).max()
    u, square = (points - mean) / unit, (width / unit) ** 2
    m2, m3, m4 = (shares @ u**order for order in (2, 3, 4))
    d2, d3, d4 = u**2 - m2, u**3 - m3 - 3 * m2 * u, u**4 - m4 - 4 * m3 * u
    # Sheppard's corrections, which vanish with the width.
    m2, m4, d4 = m2 - square / 12, m4 - square * m2 / 2 + 7 * square**2 / 240, d4 - square * d2 / 2
    skewness, kurtosis = m3 / m2**1.5, m4 / m2**2
    influence = [
        unit * u,
        unit * d2 / (2 * np.sqrt(m2)),
        d3 / m2**1.5 - 1.5 * skewness * d2 / m2,
        d4 / m2**2 - 2 * kurtosis * d2 / m2,
    ]
    return FourMoments(*map(float, (mean, m2 * unit**2, skewness, kurtosis))), np.array(influence)


def describe(sample: Sample, sheppard: bool = True) -> FourMoments:
    """The sample's moments, with Sheppard's corrections if those give possible values."""
    points, shares = sample.masses()
    if sheppard and isinstance(sample, GroupedSample):
        corrected = _sample_moments(points, shares, sample.common_width or 0.0)[0]
        if corrected.variance > 0 and corrected.kurtosis > corrected.skewness**2 + 1:
            return corrected
    return _sample_moments(points, shares, 0.0)[0]


def _root(function: Callable[[float], float], start: float, step: float) -> float:
    """The first zero from `start` on, in the direction of `step`; ArithmeticError if none."""
    sign = np.sign(function(start))
    for _ in range(12):
        if sign == 0:
            return start
        if np.sign(function(start + step)) == -sign:
            return optimize.brentq(function, start, start + step, xtol=1e-14, rtol=1e-14)
        start, step = start + step, 1.6 * step
    raise ArithmeticError


def logistic_shape(skewness: float) -> float:
    """Solve Abberger's equation 5 for b."""
    if not -2 < skewness < GUMBEL.moments().skewness:
        limit = "the Gumbel distribution" if skewness > 0 else "a mirrored exponential"
        raise ValueError(
            f"The skewness is {skewness:.4f}, but that of a generalised logistic lies between -2 "
            f"and 1.1395, so there is no moment estimate; the nearest curve is {limit}. Use "
            "method='ml', or another family."
        )

    def excess(log_b: float) -> float:
        return GenLogisticLaw(math.exp(log_b)).moments().skewness - skewness

    return math.exp(_root(excess, 0.0, math.copysign(0.5, skewness)))


def _johnson_shapes(family: CurveFamily, target: FourMoments) -> dict[str, float]:
    """Solve for gamma and delta of S_B or S_U by two nested searches.

    For each delta, one gamma gives the skewness. The kurtosis is then monotone in delta.
    """
    beta1, size = target.skewness**2, abs(target.skewness)
    if target.kurtosis <= beta1 + 1:
        raise ValueError(
            f"The moments beta1 = {beta1:.4f} and beta2 = {target.kurtosis:.4f} are impossible: "
            "beta2 must exceed beta1 + 1. Sheppard's corrections do not suit data that are "
            "heaped at the ends of their range: use sheppard=False, or method='ml'."
        )
    system = johnson_system(beta1, target.kurtosis, tolerance=0)
    if system != family.name:
        raise ValueError(
            f"No {family.name} curve has beta1 = {beta1:.4f} and beta2 = {target.kurtosis:.4f}: "
            f"those moments belong to {system!r}. Use family='johnson', which chooses the system."
        )

    def gamma_for(delta: float) -> float:
        def shortfall(gamma: float) -> float:
            return abs(family.law(gamma, delta).moments().skewness) - size

        return _root(shortfall, 0.0, max(delta, 0.5))

    # At this skewness, delta rises to that of the lognormal curve as gamma runs to infinity.
    largest = min(lognormal_delta(beta1), 1e4)

    def excess(log_share: float) -> float:
        if log_share == 0 and largest < 1e4:
            return lognormal_beta2(beta1) - target.kurtosis
        delta = largest * math.exp(log_share)
        return family.law(gamma_for(delta), delta).moments().kurtosis - target.kurtosis

    delta = largest * math.exp(_root(excess, 0.0, -0.25))
    sign = math.copysign(1, target.skewness) * (-1 if family.transform is ASINH else 1)
    return {"gamma": sign * gamma_for(delta) + 0.0, "delta": delta}


def _curve_moments(family: CurveFamily, params: FloatArray) -> FloatArray:
    """The curve's mean, standard deviation, skewness and kurtosis."""
    mean, variance, skewness, kurtosis = family.law(*params[:-2]).moments()
    loc, scale = params[-2:]
    return np.array([loc + scale * mean, scale * np.sqrt(variance), skewness, kurtosis])


def _matched_orders(problem: CurveProblem) -> list[int]:
    """Which moments to match, with 0 for the mean. A symmetric curve has no use for some."""
    family, fixed = problem.family, problem.fixed
    orders = [0, 1, 2, 3]
    if fixed.get("gamma") == 0 and family.transform in (LOGIT, ASINH):
        centred = "loc" in fixed and (family.transform is ASINH or "scale" in fixed)
        orders = [1, 3] if centred else [0, 1, 3]
    return orders[: len(problem.free_names)]


def _with_loc_and_scale(
    problem: CurveProblem, shapes: dict[str, float], target: FourMoments
) -> FloatArray:
    """Add the loc and scale that give the mean and variance, as far as they are free."""
    family, fixed = problem.family, problem.fixed
    values = [np.float64(fixed.get(name, shapes.get(name))) for name in family.shapes]
    mean, variance, _, _ = family.law(*values).moments()
    if "scale" in fixed:
        scale = fixed["scale"]
    elif 1 in _matched_orders(problem):
        scale = np.sqrt(np.divide(target.variance, variance))
    else:
        scale = np.divide(target.mean - fixed["loc"], mean)
    return np.array([*values, fixed.get("loc", target.mean - scale * mean), scale])


def _solve(problem: CurveProblem, target: FourMoments) -> FloatArray:
    """The parameters with the target's moments; ArithmeticError if there are none."""
    family, free = problem.family, problem.free_names
    if len(free) == 4:
        return _with_loc_and_scale(problem, _johnson_shapes(family, target), target)
    if free == ["b", "loc", "scale"]:
        return _with_loc_and_scale(problem, {"b": logistic_shape(target.skewness)}, target)
    if family.transform is LOG and free == ["delta", "loc", "scale"]:
        if not target.skewness > 1e-7:
            raise ValueError(
                f"The skewness is {target.skewness:.4f}, but a lognormal curve's is positive. "
                "Fit the negated data, or use family='johnson'."
            )
        return _with_loc_and_scale(problem, {"delta": lognormal_delta(target.skewness**2)}, target)
    return _solve_numerically(problem, target)


def _solve_numerically(problem: CurveProblem, target: FourMoments) -> FloatArray:
    """With other parameters fixed, solve for the free shapes from several starts."""
    family, deviation = problem.family, math.sqrt(target.variance)
    shapes = [name for name in family.shapes if name not in problem.fixed]
    goal = np.array([target.mean, deviation, target.skewness, target.kurtosis])
    units, orders = np.array([deviation, deviation, 1, 1]), _matched_orders(problem)

    def curve(point: FloatArray) -> FloatArray:
        pairs = zip(shapes, np.clip(point, -30, 30), strict=True)
        return _with_loc_and_scale(
            problem, {n: np.exp(v) if n in POSITIVE else v for n, v in pairs}, target
        )

    def misfit(point: FloatArray) -> FloatArray:
        gaps = (_curve_moments(family, curve(point)) - goal) / units
        return np.arcsinh(np.nan_to_num(gaps[orders], nan=1e300))  # tames huge kurtoses

    def fits(point: FloatArray) -> bool:
        return np.abs(misfit(point)).max(initial=0) < 1e-8 and curve(point)[-1] > 0

    starts = [np.array(start) for start in product((0.5, -0.5, 2.0, -2.0), repeat=len(shapes))]
    for point in sorted(starts, key=lambda start: float(misfit(start) @ misfit(start))):
        if shapes:
            point = optimize.least_squares(
                misfit, point, xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=60
            ).x
        if fits(point):
            return curve(point)
    raise ArithmeticError


def fit(
    problem: CurveProblem, sheppard: bool | None
) -> tuple[CurveEstimate, FloatArray | None, list[Note]]:
    """The estimates, their covariance, and notes. By default equal classes are corrected."""
    family, sample = problem.family, problem.samples[0].closed(*problem.known_range)
    width, notes = None, []
    if isinstance(sample, GroupedSample):
        if sheppard and sample.common_width is None:
            raise ValueError("Sheppard's corrections need equal classes. Leave sheppard out.")
        width = None if sheppard is False else sample.common_width
        applied = "with" if width else "without"
        notes.append(Note(f"Moments are of the class middles, {applied} Sheppard's corrections."))
    points, shares = sample.masses()
    target, influence = _sample_moments(points, shares, width or 0.0)
    if not target.variance > 0:
        raise ValueError(
            "The classes are so wide that Sheppard's correction leaves no variance. Use "
            "sheppard=False, or method='ml'."
        )
    working = problem
    if family.transform is LOG and "gamma" not in problem.fixed:
        # The scale of S_L is solved for directly, and then exchanged for gamma.
        fixed = {name: value for name, value in problem.fixed.items() if name != "scale"}
        working = CurveProblem(family, problem.samples, fixed | {"gamma": 0.0})
    orders = _matched_orders(working)
    try:
        params = _solve(working, target)
    except ArithmeticError:
        wanted = ", ".join(f"{_NAMES[order]} {target[order]:.6g}" for order in orders)
        raise ValueError(
            f"No {family.name} curve with the fixed parameters has the sample's {wanted}. Fix "
            "fewer parameters, try another family, or use method='ml'."
        ) from None
    params = problem.vector([problem.rescaled(dict(zip(family.parameters, params, strict=True)))])
    middle = (influence[orders] * shares) @ influence[orders].T / sample.size
    covariance = sandwich(_jacobian(problem, params)[orders], middle, problem.free)
    return CurveEstimate(params), covariance, notes


def _jacobian(problem: CurveProblem, params: FloatArray) -> FloatArray:
    """The derivatives of `_curve_moments` in the free parameters, by central differences."""
    family, columns = problem.family, []
    centred = params.copy()
    centred[-2] = 0  # loc only shifts the mean, and would cost the differences digits
    for name in problem.free_names:
        place = family.parameters.index(name)
        sizes = {"gamma": min(params[1], 1.0), "loc": params[-1]}
        step = 1e-3 * sizes.get(name, params[place])
        f = [
            _curve_moments(family, centred + k * step * np.eye(len(params))[place])
            for k in (-2, -1, 1, 2)
        ]
        columns.append((8 * (f[2] - f[1]) - (f[3] - f[0])) / (12 * step))
    return np.array(columns).reshape(-1, 4).T
