"""A variance at or near zero claims no more than is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel


def fitted(seed, sd, formula="y ~ x1 + (1 | id)"):
    return MixedThresholdModel.from_formula(formula, panel(seed, subjects=60, sd=sd)).fit()


@pytest.mark.filterwarnings("ignore:.*(boundary|at zero)")
def test_a_factor_without_variance_has_no_ranking():
    result = fitted(0, 1.5, "y ~ x1 + (1 | id) + (1 | time)")
    assert result.params.iloc[-1] == 0
    with pytest.warns(ValueWarning, match="'time' is estimated at zero.*cannot be ranked"):
        table = result.random_effects_frame("time")
    assert table[["se", "ci_lower", "ci_upper", "rank"]].isna().all(axis=None)
    assert (table["estimate"] == 0).all() and (table["note"] == "no variance").all()
    assert result.random_effects_frame("id")["rank"].max() == 60
    pyplot = pytest.importorskip("matplotlib.pyplot")
    (remark,) = result.plot_random_effects("time").axes[0].texts
    pyplot.close("all")
    assert "No ranking" in remark.get_text()


def test_profile_intervals_outlive_the_rows_or_raise():
    whole, bare = fitted(1, 0.6), fitted(1, 0.6)
    bare.variance_components(0.3)
    bare.remove_data()
    for alpha in (0.3, 0.1, 1 - 0.9, 0.05, 0.01):
        assert_allclose(bare.variance_components(alpha), whole.variance_components(alpha))
    assert np.isfinite(bare.variance_components(0.1)["ci_upper"]).all()
    with pytest.raises(ValueError, match=r"alpha=0.2 needs the fitted rows"):
        bare.variance_components(0.2)
    with pytest.warns(ValueWarning, match="needs the fitted rows"):
        limits = bare.conf_int(0.2)
    assert limits.iloc[-1].isna().all() and limits.iloc[:-1].notna().all(axis=None)
