import io

import numpy as np
import pandas as pd
import pytest
import simulated
from inference_data import BY_PLOT, field, fit, fit_despite_warnings, never_lodging, peas, survey
from numpy.testing import assert_allclose

from ordthresh import ThresholdModel, links

plt = pytest.importorskip("matplotlib.pyplot")
PLOTS = ["plot_probabilities", "plot_effects", "plot_latent", "plot_residuals"]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def heights(ax, name):
    (bars,) = (c for c in ax.collections if c.get_gid() == name)
    return [np.ptp(path.vertices[:, 1]) for path in bars.get_paths()]


def test_bars_are_the_observed_and_fitted_shares():
    data = field().assign(w=lambda d: 1 + d["plot"] % 3)
    result = fit("y ~ variety", data, freq_weights="w", **BY_PLOT)
    panel = result.plot_probabilities().axes[2]
    own = data[data["variety"] == panel.get_title()]
    counts = own.groupby(["time", "y"])["w"].sum()
    assert_allclose(heights(panel, "observed"), counts / counts.groupby("time").transform("sum"))
    assert_allclose(heights(panel, "fitted"), np.ravel(result.predict(own.head(3))))


def test_effects_are_drawn_at_their_intervals():
    result = peas()
    ax = result.plot_effects(alpha=0.1).axes[0]
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], result.conf_int(0.1).iloc[:2]
    )
    ax = result.plot_effects("variety").axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["POMORSKA", "KOS", "PRH1599"]
    assert [letters.get_text() for letters in ax.texts] == ["a", "b", "b"]


def test_latent_areas_are_in_proportion_to_the_probabilities():
    result = fit("y ~ x1", survey(), nominal="h", scale="h", link="probit")
    ax = result.plot_latent("h", at={"x1": 0.5}).axes[0]
    fills = [c.get_paths()[0].vertices.T for c in ax.collections if len(c.get_paths()) == 1]
    areas = np.array([abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) for x, y in fills])
    expected = result.predict(pd.DataFrame({"x1": 0.5, "h": ["p", "q"]}))
    assert_allclose(2 * areas / areas.sum(), np.ravel(expected), atol=3e-3)


def test_residual_means_show_a_curve_that_the_model_lacks():
    data = simulated.regression(n=2000)
    data["y"] = np.clip(data["y"] + (data["x2"].abs() > 1.2) * 2, 1, 4)
    ax = fit("y ~ x1 + x2", data).plot_residuals("x2").axes[0]
    means = ax.containers[0].lines[0].get_ydata()
    assert min(means[0], means[-1]) > 0.3 and means[4] < 0


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_draws_on_given_axes_and_keeps_labels_as_text(name):
    labels = [r"$\bad$", "$10-$20", "_a & b", "<5", "50%"]
    data = never_lodging()
    data["variety"] = data["variety"].map(
        dict(zip(sorted(set(data["variety"])), labels, strict=True))
    )
    data["y"] = pd.Categorical.from_codes(data["y"] - 1, labels[:4], ordered=True)
    data = data.rename(columns={"variety": r"$x^$", "y": "$y_$"})
    result = fit_despite_warnings('Q("$y_$") ~ Q("$x^$")', data, **BY_PLOT)
    figure, ax = plt.subplots()
    assert getattr(result, name)("$x^$", ax=ax) is figure and plt.get_fignums() == [figure.number]
    assert ax.get_xlabel() and ax.get_ylabel()
    figure.savefig(io.BytesIO(), dpi=30)
    with pytest.raises(ValueError, match="one matplotlib Axes"):
        getattr(result, name)(ax=[ax, ax])


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_works_on_arrays_and_a_bounded_link(name):
    data = survey(150)
    model = ThresholdModel(
        data["y"].to_numpy(), data[["x1", "flag"]].to_numpy(), link=links.JohnsonSL(2.0)
    )
    figure = getattr(model.fit(), name)()
    assert np.isfinite(figure.axes[0].dataLim.bounds).all()


def test_too_much_to_draw_is_refused_with_a_way_out():
    result = fit("y ~ variety", simulated.trial(varieties=70, plots=12, spread=0.3), **BY_PLOT)
    assert len(result.plot_probabilities().axes) == 1
    with pytest.raises(ValueError, match="leave by= out"):
        result.plot_probabilities(by="time")
    with pytest.raises(ValueError, match="Choose fewer with at="):
        result.plot_latent()
    assert len(result.plot_latent(at={"variety": ["V01", "V70"]}).axes) == 3


@pytest.mark.parametrize(("visits", "drawn"), [(6, 6), (10, 8)])
def test_the_latent_plot_says_if_it_leaves_occasions_out(visits, drawn):
    result = fit("y ~ variety", simulated.trial(occasions=visits), **BY_PLOT)
    figure = result.plot_latent()
    assert len(figure.axes) == drawn
    title = "".join(text.get_text() for text in figure.texts)
    assert (f"{drawn} of {visits} occasions" in title) == (drawn < visits)
    ax = plt.subplots()[1]
    result.plot_latent(ax=ax)
    assert f"1 of {visits} occasions" in ax.get_title()


def test_a_panel_titled_by_a_number_names_its_variable():
    data = simulated.trial(varieties=2).assign(treated=lambda d: (d["variety"] == "V02") * 1)
    panels = fit("y ~ treated", data, **BY_PLOT).plot_probabilities("treated").axes[:2]
    assert [ax.get_title() for ax in panels] == ["treated = 0", "treated = 1"]


@pytest.mark.parametrize("is_ordered", [False, True])
def test_numbered_labels_are_drawn_as_they_are_counted(is_ordered):
    names = [f"G{number}" for number in range(1, 13)]
    data = simulated.trial(varieties=12)
    data["variety"] = data["variety"].str.replace("V0?", "G", regex=True)
    if is_ordered:
        names.reverse()
        data["variety"] = pd.Categorical(data["variety"], names)
    result = fit("y ~ variety", data, **BY_PLOT)
    assert [ax.get_title() for ax in result.plot_probabilities().axes[:12]] == names
    labels = result.plot_effects().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == [f"variety[T.{n}]" for n in names[1:]]
