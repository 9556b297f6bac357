"""The sparse Cholesky factor against dense linear algebra, on patterns of every kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from ordthresh.numerics import elimination
from ordthresh.numerics.sparse_cholesky import Precision, SparsePattern

N = 400


def classifications(name, rng):
    """The codes of each factor, and how many columns it has for each level."""
    plot, site = rng.integers(90, size=N), rng.integers(8, size=N)
    return {
        "single": [(plot, 1)],
        "slopes": [(plot, 3)],
        "nested": [(plot // 30, 1), (plot, 2), (plot // 5, 1)],
        "crossed": [(plot, 1), (rng.integers(40, size=N), 2), (site, 1)],
        "within sites": [(site * 9 + rng.integers(9, size=N), 1), (site * 7 + plot % 7, 1)],
        "chain": [(np.arange(N) // 4, 1), ((np.arange(N) + 2) // 4, 1)],
    }[name]


@pytest.mark.parametrize("pair_cost", [None, 0])
@pytest.mark.parametrize("name", ["single", "slopes", "nested", "crossed", "within sites", "chain"])
def test_equals_dense_algebra(name, pair_cost, monkeypatch):
    if pair_cost is not None:  # as in large problems, eliminate by rounds
        for cost in ("_PAIR_COST", "_ROUND_COST"):
            monkeypatch.setattr(elimination, cost, pair_cost)
    rng, columns, size = np.random.default_rng(0), [], 0
    for codes, width in classifications(name, rng):
        columns += [size + codes * width + j for j in range(width)]
        size += (codes.max() + 1) * width
    columns = np.array(columns)
    values, weights = rng.normal(size=columns.shape), rng.random(N)
    pattern = SparsePattern(columns, size)
    assert pair_cost is None or name == "single" or pattern.rounds
    factor, a = pattern.factorise(values, weights), pattern.matrix(values).toarray()
    matrix = np.eye(size) + a.T * weights @ a
    inverse, right = np.linalg.inv(matrix), rng.normal(size=(size, 3))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-12)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-12)
    assert_allclose(factor.solve_rows(values), (a @ inverse)[np.arange(N), columns], atol=1e-12)
    unknowns = columns.T[:20]
    blocks = inverse[unknowns[:, :, None], unknowns[:, None]]
    assert_allclose(factor.inverse_blocks(unknowns), blocks, atol=1e-12)
    assert pattern.factorise(values, -weights) is None


def test_nesting_leaves_no_dense_block():
    pot = np.arange(60_000)
    columns = np.array([pot, 60_000 + pot // 3, 80_000 + pot // 30])
    assert SparsePattern(columns, 82_000).n_dense == 0


def test_too_much_fill_is_refused():
    columns = np.random.default_rng(0).integers(9_000, size=(2, 90_000)) + [[0], [9_000]]
    with pytest.raises(elimination.TooMuchFill):
        SparsePattern(columns, 18_000)


@pytest.mark.parametrize("with_block", [False, True])
def test_a_field_beside_a_dense_kinship_equals_dense_algebra(with_block):
    rng, side = np.random.default_rng(0), 30
    chain = sparse.diags([-0.4, 1.0, -0.4], [-1, 0, 1], (side, side))
    of_field, of_lines = sparse.kron(chain, chain, "coo"), np.eye(40) + 0.3 * with_block
    plots, lines = rng.integers(side**2, size=N), side**2 + np.arange(40)
    parts = [(of_field.data, of_field.row, of_field.col)]
    parts += [] if with_block else [(np.ones(40), lines, lines)]
    size, columns = side**2 + 40, np.array([plots, rng.choice(lines, N)])
    pattern = SparsePattern(
        columns, size, Precision.of(size, parts, [(lines, of_lines)] * with_block)
    )
    assert len(pattern.panels) > 3
    values, weights = rng.normal(size=columns.shape), rng.random(N)
    factor, a = pattern.factorise(values, weights), pattern.matrix(values).toarray()
    matrix = linalg.block_diag(of_field.toarray(), of_lines) + a.T * weights @ a
    inverse, right = np.linalg.inv(matrix), rng.normal(size=(size, 3))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-11)
    assert_allclose(factor.solve_rows(values), (a @ inverse)[np.arange(N), columns], atol=1e-11)
    trace = np.vdot(inverse[: side**2, : side**2], of_field.toarray())
    assert factor.trace_with(of_field) == pytest.approx(trace)
    assert pattern.factorise(values, -weights) is None
