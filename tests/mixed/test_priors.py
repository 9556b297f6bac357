"""A random term's prior reaches the likelihood and the draws, whatever its precision."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, special

from ordthresh import MixedThresholdModel
from ordthresh.estimators.mixed.estimator import marginal_likelihood
from ordthresh.spec.random_term import RandomTerm, RandomTerms


@dataclass(frozen=True)
class Neighbours:
    """Successive levels have the correlation 0.6."""

    is_independent = False

    def covariance(self, n_levels):
        return linalg.toeplitz(0.6 ** np.arange(n_levels))

    def precision(self, n_levels):
        return sparse.csr_matrix(np.linalg.inv(self.covariance(n_levels)).round(12))

    def log_determinant(self, n_levels):
        return -(n_levels - 1) * np.log(1 - 0.6**2)

    def draws(self, noise):
        return np.linalg.cholesky(self.covariance(len(noise))) @ noise


@pytest.mark.parametrize("n_rows", [8, 400])
def test_laplace_s_approximation_under_a_correlated_prior(n_rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"row": np.arange(3 * n_rows) // 3, "rater": np.arange(3 * n_rows) % 4})
    data["y"] = rng.integers(2, size=len(data))
    model = MixedThresholdModel.from_formula("y ~ 1 + (1 | row) + (1 | rater)", data)
    spec = replace(
        model._spec, random=RandomTerms((RandomTerm(1, 0, Neighbours()), RandomTerm(1, 1)))
    )
    likelihood, params = (
        marginal_likelihood(model._ratings.design, spec, 1),
        np.array([0.2, 1.3, 0.7]),
    )

    # The same in independent effects, with dense matrices.
    of_rows = np.eye(n_rows)[data["row"]] @ Neighbours().draws(np.eye(n_rows))
    a, y = np.hstack([1.3 * of_rows, 0.7 * np.eye(4)[data["rater"]]]), data["y"].to_numpy()
    u = np.zeros(n_rows + 4)
    for _ in range(8):
        p = special.expit(a @ u - 0.2)
        information = np.eye(len(u)) + (a.T * p * (1 - p)) @ a
        u = u + np.linalg.solve(information, a.T @ (y - p) - u)
    expected = np.log(np.where(y, p, 1 - p)).sum() - (u @ u + np.linalg.slogdet(information)[1]) / 2

    found = likelihood.evaluate(params, 1)[0]
    assert found.value == pytest.approx(expected, rel=1e-9)
    slopes = optimize.approx_fprime(params, lambda at: likelihood.evaluate(at, 0)[0].value, 1e-6)
    assert_allclose(found.gradient, slopes, atol=1e-3)


def test_one_factor_with_related_levels_has_no_independent_subjects():
    terms = RandomTerms((RandomTerm(1), RandomTerm(1, 0, Neighbours())))
    assert terms.joins_subjects and not terms.keeping(np.array([True, False])).joins_subjects
    assert terms.keeping(np.array([False, True])).joins_subjects
    u = terms.drawn(0, 600, np.random.default_rng(0))
    assert_allclose((u[1:] * u[:-1]).mean(axis=0) / u.var(axis=0), [0, 0.6], atol=0.1)
