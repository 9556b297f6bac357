import io
import pickle

import numpy as np
import pandas as pd
import pytest
import simulated
from inference_data import BY_PLOT, field, fit, peas, survey
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.iolib.summary2 import summary_col

from ordthresh import ThresholdModel
from ordthresh.inference import findings as kept

METHODS = ["ml", "gee", "sls", "wls0", "wls"]


def findings(result, new):
    return [
        result.predict(new),
        result.get_prediction(new, "mean").summary_frame(),
        result.marginal_means("g", which="prob").pairwise(),
        result.get_margeff(at=new).summary_frame(),
        result.odds_ratios(),
        result.simulate(new, rng=0),
        result.conf_int(),
    ]


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_predict_from_raw_frames(remove_data, tmp_path):
    data = survey()
    result = fit("y ~ C(g, Sum) + bs(x1, df=4) + np.exp(center(x2))", data, nominal="h")
    expected, text = (
        findings(fit(result.model.formula, data, nominal="h"), data.head()),
        str(result.summary()),
    )
    result.save(tmp_path / "fit.pickle", remove_data=remove_data)
    for loaded in (load_pickle(tmp_path / "fit.pickle"), result.load(tmp_path / "fit.pickle")):
        assert str(loaded.summary()) == text
        for ours, theirs in zip(findings(loaded, data.head()), expected, strict=True):
            assert ours.equals(theirs)


@pytest.mark.parametrize("method", METHODS)
def test_a_pickle_can_still_be_checked_and_refitted(method):
    result = peas(method)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.test_proportional_odds().equals(result.test_proportional_odds())
    means = pickle.loads(pickle.dumps(result.marginal_means("variety")))
    assert means.letters().equals(loaded.marginal_means("variety").letters())


def test_without_its_rows_a_pickle_is_small_and_says_what_it_cannot_do():
    result = fit("y ~ g + x1", simulated.regression(n=20_000))
    result.remove_data()
    result.remove_data()
    assert len(pickle.dumps(result)) < 20_000
    needing_rows = [
        "residuals", "simulate", "bootstrap", "goodness_of_fit", "test_proportional_odds",
        "get_margeff", "get_prediction", "plot_probabilities", "plot_residuals",
    ]  # fmt: skip
    for name in needing_rows:
        with pytest.raises(ValueError, match="needs the fitted rows"):
            getattr(result, name)()
    with pytest.raises(ValueError, match="needs the fitted rows"):
        result.conf_int(method="profile")


def test_factors_alone_give_marginal_means_even_if_the_rows_were_never_held():
    data = field().assign(x=lambda d: np.sin(d["plot"]), block=lambda d: d["plot"] % 3)
    expected, bare = (
        fit("y ~ variety + C(block) + x", data, {"cov_type": "CR3"}, **BY_PLOT) for _ in range(2)
    )
    bare._fit.data = None
    with pytest.raises(ValueError, match="at=.'x'"):
        bare.marginal_means("variety")
    found = (r.marginal_means("variety", "time", at={"x": 1}).letters() for r in (bare, expected))
    pd.testing.assert_frame_equal(*found)


def test_summary_col_sets_fits_side_by_side():
    fits = [peas("ml"), peas("wls")]
    table = summary_col(fits, model_names=["ML", "WLS"], stars=True).tables[0]
    assert table.loc["variety[T.POMORSKA]", "WLS"] == "-1.8945***"
    assert table.loc["variety[T.POMORSKA]", "ML"].startswith(f"{fits[0].params.iloc[0]:.4f}")


def test_pairwise_t_tests_agree_with_marginal_means():
    result = fit("y ~ variety", field(), {"cov_type": "CR3"}, **BY_PLOT)
    table = result.t_test_pairwise("variety", method="holm").result_frame
    expected = result.marginal_means("variety").pairwise("holm")
    assert_allclose(table["coef"], -expected["estimate"])
    assert_allclose(table["pvalue-holm"], expected["pvalue"])


@pytest.mark.parametrize("method", METHODS)
def test_every_inherited_member_works_or_says_why_not(method):
    result, first = peas(method), np.eye(8)[:1]
    buffer = io.BytesIO(pickle.dumps(result))
    arguments = {
        **dict.fromkeys(("t_test", "f_test", "wald_test"), (first,)),
        "t_test_pairwise": ("variety",),
        "initialize": (result.model, result.params),
        "save": (io.BytesIO(),),
        "load": (buffer,),
    }
    refused = set()
    for name in (name for name in dir(LikelihoodModelResults) if not name.startswith("_")):
        try:
            member = getattr(peas(method) if name == "remove_data" else result, name)
            member = member(*arguments.get(name, ())) if callable(member) else member
        except ValueError as error:
            assert isinstance(error, NotImplementedError) and len(str(error)) > 40
            refused.add(name)
    assert refused == {"initialize"} | (set() if method == "ml" else {"llf"})
    assert result.f_test(first).pvalue == pytest.approx(result.t_test(first, use_t=True).pvalue)


def test_fitted_values_and_chosen_intervals():
    result, data = peas(), survey()
    assert result.fittedvalues.equals(result.predict())
    assert result.conf_int(cols=["I/II:time[2]", 0]).equals(result.conf_int().iloc[[4, 0]])
    backwards = list(range(7, -1, -1))
    assert result.conf_int(cols=backwards).equals(result.conf_int().iloc[backwards])
    with pytest.raises(ValueError, match="method='profile'"):
        result.conf_int(0.05, "profile")
    arrays = ThresholdModel(data["y"].to_numpy(), data[["x1"]].to_numpy()).fit()
    for values in (arrays.conf_int(method="profile"), arrays.residuals(), arrays.simulate()):
        assert isinstance(values, np.ndarray)


def test_removing_the_rows_makes_every_finding_and_leaves_other_holders_theirs(monkeypatch):
    monkeypatch.setattr(kept, "_FINDINGS", dict(kept._FINDINGS))

    @kept.finding("rows")
    def count_rows(fit):
        return len(fit.ratings("Counting").design)

    result = ThresholdModel.from_formula("y ~ variety", field()).fit()
    before = result._fit
    result.remove_data()
    assert count_rows(result._fit) == len(field()) and result._fit.data is None
    assert before.data is not None and before.found is not result._fit.found
