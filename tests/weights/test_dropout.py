"""Weights for subjects who leave a study."""

import pickle
import warnings

import numpy as np
import outside_data
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.stats import sandwich_covariance
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning
from weighted_samples import EFFECT, clinical_trial

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.inference.resampling.refits import Refitter

FOLLOWED = {"groups": "id", "time": "visit"}
GEE = {"method": "gee", "cov_struct": "independence"}


@pytest.fixture(scope="module")
def data():
    return clinical_trial(patients=120, dependence=0.6)


def model(data, formula="y ~ arm + x", dropout="previous + arm", **options):
    return ThresholdModel.from_formula(formula, data, dropout=dropout, **{**FOLLOWED, **options})


@pytest.fixture(scope="module")
def result(data):
    return model(data).fit()


class Stacked:
    """Both models' equations, written out for sorted data. The logistic parameters come last.

    Only the ratings from visit `first` on are fitted.
    """

    def __init__(self, data, first=1, **options):
        self.data, self.at_risk = data, data[data.visit < 4]
        self.fitted = (data.visit >= first).to_numpy()
        self.stayed = (data.id.shift(-1) == data.id)[self.at_risk.index].to_numpy(float)
        visits = self.at_risk.visit.to_numpy()[:, None] == [1, 2, 3]
        self.z = np.column_stack([self.at_risk.y, self.at_risk.arm, visits]).astype(float)
        self.logit = sm.Logit(self.stayed, self.z).fit(disp=False, tol=1e-12)
        rows = data[self.fitted]
        self.unweighted = ThresholdModel.from_formula("y ~ arm + x", rows, time="visit", **options)
        self.subjects = (data.id.to_numpy() == np.unique(data.id)[:, None]).astype(float)

    def weights(self, logistic):
        chance = pd.Series(special.expit(self.z @ logistic), self.at_risk.index)
        so_far = chance.reindex(self.data.index).groupby(self.data.id).cumprod()
        return 1 / so_far.groupby(self.data.id).shift(fill_value=1.0).to_numpy()[self.fitted]

    def by_subject(self, params):
        own, logistic = params[:-5], params[-5:]
        weighted = self.unweighted.score_obs(own) * self.weights(logistic)[:, None]
        staying = self.z * (self.stayed - special.expit(self.z @ logistic))[:, None]
        of_ratings, of_visits = self.subjects[:, self.fitted], self.subjects[:, self.at_risk.index]
        return np.hstack([of_ratings @ weighted, of_visits @ staying])

    def expected_information(self, params):
        """Each subject's weighted sum of dp dp' / p, over its ratings and their categories."""
        moved = [self.unweighted.predict(params + h) for h in 1e-7 * np.eye(len(params))]
        p = self.unweighted.predict(params).to_numpy()
        slopes = (np.array(moved) - p) / 1e-7 / np.sqrt(p)
        own = np.einsum("anj,bnj->nab", slopes, slopes)
        return np.tensordot(self.subjects[:, self.fitted] * self.weights(self.logit.params), own, 1)

    def changes(self, params, jackknife, expected=False):
        at = np.concatenate([params, self.logit.params])
        steps = 1e-5 * np.eye(len(at))
        slopes = [(self.by_subject(at - h) - self.by_subject(at + h)) / 2e-5 for h in steps]
        own, scores = np.stack(slopes, axis=-1), self.by_subject(at)
        assert np.abs(scores.sum(axis=0)).max() < 1e-6
        if expected:
            own[:, :-5, :-5] = self.expected_information(params)
        return np.linalg.solve(own.sum(axis=0) - jackknife * own, scores[..., None])[:, :-5, 0]


def test_the_model_of_staying_is_a_logistic_regression(data, result):
    literal, staying = Stacked(data), result.dropout
    assert list(staying.params.index[:3]) == ["previous", "arm", "left/stayed:visit[2]"]
    assert_allclose(staying.params, literal.logit.params * [1, 1, -1, -1, -1], atol=1e-7)
    assert_allclose(staying.bse, literal.logit.bse, rtol=1e-6)
    assert_allclose(result.model.weights, literal.weights(literal.logit.params))
    assert result.nobs == len(data) and "chance of staying" in str(staying.summary())


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("CR0", {}),
        ("CR3", {}),
        ("CR3", {"family": "sequential", "offset": "o", "thresholds_by_time": False}),
        ("CR0", {"family": "adjacent", "nominal": "g", "scale": "o"}),
    ],
    ids=str,
)
def test_errors_are_those_of_the_stacked_equations(data, cov_type, options):
    data = data.assign(o=np.cos(data.index) / 3, g=data.index % 2)
    if "nominal" in options:
        data.loc[(data.visit == 2) & (data.y == 2), "y"] = 3  # a category that is empty there
    found = model(data, **options).fit(cov_type=cov_type)
    changes = Stacked(data, **options).changes(found.params, jackknife=cov_type == "CR3")
    assert_allclose(found.cov_params(), changes.T @ changes, atol=1e-7)


def test_independence_gee_is_the_same_with_the_expected_information(data, result):
    gee = result.model.fit(**GEE)
    changes = Stacked(data).changes(gee.params, jackknife=True, expected=True)
    assert_allclose(gee.params, result.params, atol=1e-7)
    assert_allclose(gee.cov_params(), changes.T @ changes, atol=1e-7)
    with pytest.raises(ValueError, match="QIC does not apply with dropout weights"):
        gee.qic()


def test_weights_remove_the_bias():
    data, everybody = (clinical_trial(1, 6000, complete=complete) for complete in (False, True))
    target = model(everybody, "y ~ arm", None).fit(cov_type="CR0").params["arm"]
    plain, weighted = (model(data, "y ~ arm", how).fit() for how in (None, "previous * arm"))
    assert (
        abs(weighted.params["arm"] - target) < EFFECT / 10 < abs(plain.params["arm"] - target) / 3
    )


@pytest.mark.parametrize("first", [2, 3])
@pytest.mark.parametrize("how", [{"cov_type": "CR0"}, {}, GEE], ids=["CR0", "CR3", "gee"])
def test_a_subset_of_the_visits_has_the_weights_of_the_whole_frame(data, result, first, how):
    found, literal = model(data, subset=data.visit >= first).fit(**how), Stacked(data, first)
    assert_allclose(found.model.weights, result.model.weights[data.visit >= first])
    changes = literal.changes(found.params, "cov_type" not in how, expected=how == GEE)
    assert_allclose(found.cov_params(), changes.T @ changes, atol=1e-7)


def test_a_baseline_that_cannot_be_fitted_counts_as_one_outside_the_subset(data):
    unusable = model(data.assign(x=data.x.where(data.visit > 1))).fit()
    assert_allclose(unusable.conf_int(), model(data, subset=data.visit > 1).fit().conf_int())


def test_a_subset_of_the_subjects_is_a_trial_of_its_own(data):
    chosen = data.id < 90
    assert_allclose(
        model(data, subset=chosen).fit().conf_int(), model(data[chosen]).fit().conf_int()
    )


def test_a_subset_of_both_subjects_and_visits_warns_and_leaves_the_others_out(data):
    chosen = data.id < 90
    with pytest.warns(ValueWarning, match="both subjects and visits.*passing only their rows"):
        found = model(data, subset=chosen & (data.visit > 1))
    own = data[chosen & data.id.isin(data.id[data.visit > 1])]
    assert_allclose(found.weights, model(own, subset=own.visit > 1).weights)
    early, unusable = chosen & (data.visit < 4), data.assign(x=data.x.where(data.visit > 1))
    assert_allclose(model(data, subset=early).weights, model(data[early]).weights)
    assert_allclose(model(unusable, subset=chosen).weights, model(unusable[chosen]).weights)


def test_those_who_leave_after_a_baseline_outside_the_subset_are_made_up_for():
    data, everybody = (clinical_trial(1, 6000, complete=complete) for complete in (False, True))
    target = (
        model(everybody[everybody.visit > 1], "y ~ arm", None).fit(cov_type="CR0").params["arm"]
    )
    found = model(data, "y ~ arm", "previous * arm", subset=data.visit > 1).fit()
    without = model(data[data.visit > 1], "y ~ arm", "previous * arm").fit()
    assert abs(found.params["arm"] - target) < EFFECT / 10 < abs(without.params["arm"] - target) / 2


def test_subjects_without_a_fitted_rating_pass_through_every_member(data):
    data = data.assign(n=1 + data.id % 2)
    copies = data.loc[data.index.repeat(data.n)].reset_index()
    copies["id"] = copies.id * 2 + copies.groupby("index").cumcount()
    counted = model(data, freq_weights="n", subset=data.visit > 1).fit()
    found = model(copies, subset=copies.visit > 1).fit()
    assert_allclose(counted.conf_int(), found.conf_int(), atol=1e-7)
    assert_allclose(counted.goodness_of_fit().pvalue, found.goodness_of_fit().pvalue, rtol=1e-5)
    assert_allclose(found.bootstrap(100, rng=0).bse.iloc[:2], found.bse.iloc[:2], rtol=0.2)
    assert len(found.get_influence().summary_frame()) == copies.id.nunique()
    assert len(found.simulate(rng=0)) == found.nobs
    assert_allclose(pickle.loads(pickle.dumps(found)).model.fit().bse, found.bse)


@pytest.mark.parametrize(
    ("lag", "remedy"),
    [
        (lambda before: before.y, "Write previous"),
        (lambda before: before.y.fillna(3) > 2, "Write previous"),
        (lambda before: before.x, "Write x in its place"),
    ],
    ids=["rating", "recoded rating", "covariate"],
)
def test_a_lag_that_the_user_made_warns(data, lag, remedy):
    lagged = data.assign(lag=lag(data.groupby("id").shift()).fillna(0))
    with pytest.warns(ValueWarning, match=f"'lag' is a lag of .* two visits old.*{remedy}"):
        model(lagged, dropout="lag + arm")


def test_a_baseline_is_no_lag(data):
    data = data.assign(start=data.groupby("id").y.transform("first"))
    assert not any(
        "lag" in note for note in model(data, dropout="previous + start + x").fit().notes
    )


def test_the_form_of_the_data_does_not_matter(data, result):
    blank = clinical_trial(patients=120, dependence=0.6, complete=True)
    blank["y"] = blank.merge(data, "left", ["id", "visit"]).y_y
    words = pd.Categorical.from_codes(data.y - 1, list("vwxyz"), ordered=True)
    arrays = {"groups": data.id.to_numpy(), "time": data.visit.to_numpy()}
    names = {"outside": np.column_stack([data.arm, 0 * data.arm + 1])}
    for other in (
        model(data, dropout="previous + outside", eval_env=names),
        model(data.sample(frac=1, random_state=0)),
        model(blank),
        model(data.assign(y=words, visit="week " + (4 * data.visit).astype(str))),
        model(data.assign(previous=0), dropout="~ I(previous - 3) + C(arm)"),
        ThresholdModel(data.y, data[["arm", "x"]], dropout="previous + arm", **arrays),
    ):
        assert_allclose(other.fit().cov_params(), result.cov_params(), atol=1e-9)


def test_variables_are_read_at_the_last_visit_and_time_at_the_next(data):
    staying = model(data, dropout="C(previous) + x:visit").fit().dropout
    assert staying.params.index[0] == "C(previous)[T.2]"
    at_risk = data[data.visit < 4]
    assert_allclose(staying.model.exog[:, -1], at_risk.x * (at_risk.visit + 1))


@pytest.mark.parametrize("how", [{}, GEE], ids=["ml", "gee"])
def test_frequency_weights_repeat_subjects(data, how):
    data = data.assign(n=1 + data.id % 3)
    copies = data.loc[data.index.repeat(data.n)]
    copies = copies.assign(id=copies.id * 3 + copies.groupby(level=0).cumcount().to_numpy())
    counted, repeated = model(data, freq_weights="n").fit(**how), model(copies).fit(**how)
    assert_allclose(counted.conf_int(), repeated.conf_int(), atol=1e-7)
    assert_allclose(counted.goodness_of_fit().pvalue, repeated.goodness_of_fit().pvalue, rtol=1e-5)
    assert counted.nobs == repeated.nobs == len(counted.simulate(rng=0))
    if not how:
        white = (sandwich_covariance.cov_white_simple(fit, False) for fit in (counted, repeated))
        assert_allclose(*white, atol=1e-8)


def test_a_subject_who_misses_a_visit_has_left(data):
    ids = data.id[data.visit == 4].to_numpy()[:5]
    missed = data[~(data.id.isin(ids) & (data.visit == 2))]
    found, expected = (
        model(missed).fit(),
        model(data[~(data.id.isin(ids) & (data.visit > 1))]).fit(),
    )
    assert_allclose(found.conf_int(), expected.conf_int())
    assert (
        "5 subjects missed a visit and returned" in found.notes[0] and "10 later" in found.notes[0]
    )
    with pytest.warns(ValueWarning, match="missed a visit and returned"):
        model(data[(data.id % 2 == 0) | (data.visit != 2)], dropout="previous")


def test_visits_must_have_a_known_order(data):
    def labelled(*labels):
        return data.assign(visit=np.array(labels)[data.visit - 1])

    with pytest.raises(ValueError, match="their order is unknown"):
        model(labelled("01/02/2024", "02/03/2024", "01/04/2024", "02/05/2024"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(labelled("1 week", "6 weeks", "3 months", "9 months")).fit()
    assert any("in the order '1 week', '3 months'" in str(each.message) for each in caught)


def test_a_late_start_has_weight_one(data):
    late = data[(data.id > 10) | (data.visit > 1)]
    found = model(late).fit()
    assert (found.model.weights[(late.id <= 10) & (late.visit == 2)] == 1).all()
    assert "first rated after visit 1" in found.notes[0]


def test_without_leavers_the_fit_is_the_plain_one():
    data = clinical_trial(patients=60, complete=True)
    found = model(data).fit()
    assert_allclose(found.conf_int(), model(data, dropout=None).fit().conf_int())
    with pytest.raises(ValueError, match="Nobody left"):
        found.dropout  # noqa: B018


def test_an_arm_and_a_visit_that_nobody_leaves_have_weight_one(data):
    everybody = clinical_trial(patients=120, dependence=0.6, complete=True)
    kept = everybody[(everybody.arm == 1) | (everybody.visit == 2)]
    data = pd.concat([data, kept]).drop_duplicates(["id", "visit"], ignore_index=True)
    found = model(data, dropout="previous * arm").fit()
    weights = found.model.weights
    assert_allclose(weights[(data.arm == 1) | (data.visit < 3)], 1.0)
    controls = model(data[data.arm == 0], "y ~ x", "previous")
    assert_allclose(weights[data.arm == 0], controls.weights)
    assert np.isfinite(found.bse).all() and found.bootstrap(5, rng=0).n_failed == 0


@pytest.mark.parametrize("how", [{}, GEE], ids=["ml", "gee"])
def test_separated_ratings_leave_the_other_errors_finite(data, how):
    data = data.assign(top=(data.y == 5) & (data.id % 3 == 0))
    with pytest.warns(PerfectSeparationWarning, match="Merge levels"):
        found = model(data, "y ~ arm + top").fit(**how)
    # An offset so large takes those ratings out of the equations, but not out of the weights.
    near = model(data.assign(o=18.0 * data.top), "y ~ arm", offset="o").fit(**how)
    assert_allclose(found.bse[near.bse.index], near.bse, rtol=1e-5)


def test_summary_gives_the_subjects_and_weights_by_visit(data, result):
    rows = result.summary().tables[-1].data
    weights = result.model.weights.groupby(data.visit)
    assert rows[0] == ["Dropout", "subjects left", "smallest weight", "largest weight"]
    expected = weights.agg(["size", "min", "max"])
    assert_allclose(np.array([row[1:] for row in rows[1:]], float), expected, atol=0.005)
    assert "allowing for the estimated weights" in " ".join(str(result.summary()).split())


def test_extreme_weights_warn():
    with pytest.warns(ValueWarning, match="weights are extreme.*for subject"):
        model(clinical_trial(2, 2000, dependence=1.6), dropout="previous * arm")
    data = clinical_trial(patients=200, complete=True)
    gone = (
        (data.y == 1).groupby(data.id).transform(lambda low: low.shift(fill_value=False).cummax())
    )
    with pytest.warns(ValueWarning, match="almost no chance of staying"):
        model(data[~gone.astype(bool)], dropout="C(previous)")


def test_small_levels_keep_the_jackknife_and_warn(data):
    with pytest.warns(ValueWarning, match="so it is not pooled"):
        assert model(data, "y ~ C(id % 15)").fit().cov_type == "CR3"


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_a_level_of_one_subject_can_be_compared(data):
    alone = data.groupby("id")["y"].nunique().idxmax()
    data = data.assign(site=np.where(data["id"] == alone, 2, data["id"] % 2))
    means = model(data, "y ~ C(site)").fit().marginal_means("site")
    single, tukey = means.pairwise("none"), means.pairwise()
    assert_allclose(single["pvalue"], 2 * special.stdtr(2, -single["t"].abs()))
    assert (tukey["pvalue"] >= single["pvalue"]).all()


@pytest.mark.parametrize("how", [{}, GEE], ids=["ml", "gee"])
def test_bootstrap_fits_the_weights_again(data, how):
    refitter = Refitter.of(model(data).fit(**how)._fit, "")
    times = np.random.default_rng(0).poisson(1.0, 120)
    expected = model(data.assign(n=times[data.id]), freq_weights="n").fit()
    assert_allclose(refitter.refit(refitter.design_with(times)).params, expected.params, atol=1e-6)


def test_influence_includes_that_on_the_weights(data, result):
    step = result.get_influence().summary_frame().iloc[:, :2]
    assert_allclose(step, Stacked(data).changes(result.params, True)[:, :2], atol=1e-7)
    few = data[data.id < 50]
    found = model(few, thresholds_by_time=False).fit()
    without = model(few[few.id != 8], thresholds_by_time=False).fit()
    exact = found.get_influence(exact=True).summary_frame()
    assert_allclose(exact.iloc[8, :2], (found.params - without.params)[:2], atol=1e-7)


def test_averages_use_the_weights(result):
    expected = np.average(result.predict(), axis=0, weights=result.model.weights)
    assert_allclose(np.ravel(result.get_prediction(average=True).predicted), expected)
    assert_allclose(result.pred_table().iloc[-1, -1], result.model.weights.sum())
    for member in ("aic", "bic", "llr", "llr_pvalue"):
        with pytest.raises(ValueError, match="does not apply with dropout weights"):
            getattr(result, member)


def test_simulation_has_the_association_of_the_complete_data():
    data, everybody = (clinical_trial(3, 3000, complete=complete) for complete in (False, True))
    drawn = model(data, "y ~ arm", "previous * arm").fit().simulate(everybody, rng=0)
    found, expected = (np.corrcoef(y.to_numpy().reshape(-1, 4).T) for y in (drawn, everybody.y))
    assert_allclose(found, expected, atol=0.05)


def test_saved_results_keep_the_model_of_staying(data, result):
    loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.bootstrap(2, rng=0).params, result.bootstrap(2, rng=0).params)
    assert_allclose(loaded.model.fit().bse, result.bse)
    fitted = loaded.model
    loaded.remove_data()
    assert str(loaded.summary()) == str(result.summary()) and loaded.llnull == result.llnull
    assert (
        loaded.dropout.params.equals(result.dropout.params) and loaded.dropout.model.endog is None
    )
    assert_allclose(fitted.fit().bse, result.bse)


def test_a_plain_fit_notes_leaving_that_depends_on_the_rating():
    def noted(data, kind=ThresholdModel, **options):
        found = kind.from_formula("y ~ arm", data, **FOLLOWED, **options).fit()
        found.remove_data()
        return [note for note in found.notes if "leave more often" in note]

    data = clinical_trial(patients=300)
    (note,) = noted(data)
    assert "low rating" in note and "dropout=" in note and "MixedThresholdModel" in note
    assert "high rating" in noted(data.assign(y=-data.y))[0]
    assert not noted(data, dropout="previous") and not noted(data, MixedThresholdModel)
    # The arms differ in their ratings and in their leaving, which biases nothing.
    by_arm = clinical_trial(patients=3000, dependence=0.0)
    assert not noted(by_arm.assign(y=np.minimum(by_arm.y + 2 * by_arm.arm, 5)))


def test_arthritis_trial():
    data = outside_data.read("arthritis.csv")
    plain, weighted = (
        ThresholdModel.from_formula("y ~ trt", data, groups="id", time="time", dropout=how).fit()
        for how in (None, "previous")
    )
    assert weighted.nobs < plain.nobs and any("returned" in note for note in weighted.notes)
    assert_allclose(weighted.params, plain.params, atol=0.1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"time": None}, "needs groups= and time="),
        (lambda d: d, {"subsamples": True}, "no subsamples"),
        (lambda d: d, {"dropout": "y"}, "Write previous"),
        (lambda d: d, {"dropout": "left ~ previous"}, "right-hand side"),
        (lambda d: d, {"dropout": True}, "right-hand side"),
        (lambda d: d, {"dropout": "previuos"}, "Did you mean 'previous'"),
        (lambda d: d.assign(v=d.x.mask(d.index == 0)), {"dropout": "v"}, "every visit.*'v'"),
        (lambda d: pd.concat([d, d[:1]]), {}, "one rating at each visit"),
        (lambda d: d.assign(visit=d.visit + d.id / 1000), {}, "schedule of visits"),
    ],
)
def test_bad_input(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        model(change(data), **options)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("gee", "sls", "wls0", "wls")),
        {"method": "gee", "cov_struct": "ar1"},
        {"bias_reduction": True},
        *({"cov_type": kind} for kind in ("nonrobust", "HC3", "cluster", "pooled")),
    ],
    ids=str,
)
def test_options_that_cannot_honour_the_weights(result, options):
    with pytest.raises(ValueError, match="weights of dropout="):
        result.model.fit(**options)


def test_the_mixed_model_needs_no_weights(data):
    with pytest.raises(ValueError, match="does not take dropout"):
        MixedThresholdModel.from_formula("y ~ arm", data, dropout="previous", **FOLLOWED)
