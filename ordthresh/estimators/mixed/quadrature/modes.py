"""Each subject's most probable effects given its ratings, and the curvature there.

The mode maximises h(u) = sum of l(a'u) - u'u / 2 over the subject's ratings, where a = L'z are a
rating's loadings. The gradient of h is sum of l' a - u, and minus its Hessian, the curvature, is
I - sum of l'' a a'.
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.latent import Latent

# Subjects stop at a step this short, which they still take.
EXACT = 1e-8  # Newton's method squares the error, so what is left is rounding
ROUGH = 1e-2  # enough to centre a grid of many nodes

_MAX_STEPS = 80
_GOOD_ENOUGH = 1e-4  # a step, once that many have been taken
_VALUE_ROUNDING = 1e-11  # relative


def find_modes(
    latent: Latent, loadings: FloatArray, start: FloatArray | None, tol: float
) -> FloatArray | None:
    """Subjects by effects: the modes, or None if some rating has probability zero."""
    modes = None if start is None else _maximise(latent, loadings, start.copy(), tol)
    if modes is None:
        modes = _maximise(latent, loadings, np.zeros(loadings.shape[::2]), tol)
    return modes


def shifts(loadings: FloatArray, u: FloatArray) -> FloatArray:
    """Subjects by ratings: a'u."""
    return np.einsum("snq,sq->sn", loadings, u)


def covariance_roots(
    latent: Latent, loadings: FloatArray, modes: FloatArray, concave: bool = False
) -> FloatArray:
    """Upper triangular R with R R' the inverse of the curvature; NaN unless that is positive.

    With `concave`, ratings that would lessen the curvature are left out of it.
    """
    second = latent.shifted(shifts(loadings, modes)).shift_derivatives()[2]
    return _inverse_root(loadings, np.minimum(second, 0.0) if concave else second)


def _maximise(
    latent: Latent, loadings: FloatArray, modes: FloatArray, tol: float
) -> FloatArray | None:
    """Each subject takes its own Newton steps, halved until h rises, and drops out when done."""
    value, step = _newton_step(latent, loadings, modes)
    if not (np.isfinite(value).all() and np.isfinite(step).all()):
        return None
    active = np.arange(len(modes))
    for _ in range(_MAX_STEPS):
        done = np.abs(step).max(axis=1) < tol
        modes[active[done]] += step[done]
        if done.all():
            return modes
        if done.any():
            active, value, step = active[~done], value[~done], step[~done]
            latent, loadings = latent[~done], loadings[~done]
        trial, next_step = _newton_step(latent, loadings, modes[active] + step)
        rises = trial >= value - _VALUE_ROUNDING * (1 - value)
        rises &= np.isfinite(next_step).all(axis=1)
        modes[active[rises]] += step[rises]
        value, step = np.where(rises, trial, value), np.where(rises[:, None], next_step, step / 2)
    return modes if np.abs(step).max() < _GOOD_ENOUGH else None


def _newton_step(
    latent: Latent, loadings: FloatArray, u: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each subject's h(u), and its step."""
    value, first, second = latent.shifted(shifts(loadings, u)).shift_derivatives()
    gradient = np.einsum("sn,snq->sq", first, loadings) - u
    root = _inverse_root(loadings, second)
    if (convex := ~np.isfinite(root).all(axis=(1, 2))).any():
        root[convex] = _inverse_root(loadings[convex], np.minimum(second[convex], 0.0))
    step = np.einsum("sqr,sr->sq", root, np.einsum("sqr,sq->sr", root, gradient))
    return value.sum(axis=1) - (u * u).sum(axis=1) / 2, step


def _inverse_root(loadings: FloatArray, second: FloatArray) -> FloatArray:
    """R with R' (curvature) R = I, by Gram-Schmidt, since LAPACK is slow on tiny matrices."""
    size = loadings.shape[2]
    curvature = np.eye(size) - np.einsum("snq,snr->sqr", loadings * second[..., None], loadings)
    root = np.zeros_like(curvature)
    for j in range(size):
        column, earlier = root[:, :, j], root[:, :, :j]
        if j:
            along = np.einsum("sqr,sq->sr", earlier, curvature[:, j])
            column -= np.einsum("sqr,sr->sq", earlier, along)
        column[:, j] = 1.0
        column /= np.sqrt((column * curvature[:, j]).sum(axis=1))[:, None]
    return root
