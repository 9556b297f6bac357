"""Letters and plots with as many varieties as real trials have."""

import string

import numpy as np
import outside_data
import pytest
import simulated
from inference_data import fit_despite_warnings

from ordthresh.inference.comparisons.letters import letters_for

ALPHABET = [
    letter + turn for turn in ["", *map(str, range(1, 40))] for letter in string.ascii_letters
]


def written_out(letters):
    """The letters that a text such as 'a-d f' stands for."""
    ends = ([ALPHABET.index(end) for end in run.split("-")] for run in letters.split())
    return [ALPHABET[i] for run in ends for i in range(run[0], run[-1] + 1)]


def sharing(letters):
    sets = [set(written_out(own)) for own in letters]
    return np.array([[not a.isdisjoint(b) for b in sets] for a in sets])


@pytest.mark.parametrize(("count", "spread"), [(30, 4), (250, 6), (250, 15)])
def test_ranges_keep_the_rule_and_are_short(count, spread):
    rng = np.random.default_rng(count + spread)
    means, variances = np.sort(rng.normal(0, spread, count)), rng.uniform(0.3, 1.5, count)
    alike = np.subtract.outer(means, means) ** 2 < 16 * np.add.outer(variances, variances)
    ranges, in_full = letters_for(alike, True), letters_for(alike, False)
    assert np.array_equal(sharing(ranges), alike)
    assert [list(own) if count < 52 else own.split() for own in in_full] == [
        written_out(own) for own in ranges
    ]
    assert letters_for(alike, None) == (in_full if count < 52 else ranges)
    assert ranges[0].startswith("a") and max(map(len, ranges)) <= 50


def test_all_years_of_blight():
    data = outside_data.read("potato_blight.csv")
    result = fit_despite_warnings("y ~ gen + block", data, groups="plot", time="date")
    means = result.marginal_means("gen")
    letters, p_values = means.letters()["letters"], means.pairwise()["pvalue"]
    letters = letters[letters != ""]
    assert len(letters) >= 325 and letters.str.len().max() <= 50
    shared, place = sharing(letters), {name: i for i, name in enumerate(letters.index)}
    for name, p_value in p_values.items():
        first, second = (place.get(level) for level in name.split(" - "))
        if first is not None and second is not None:
            assert shared[first, second] != (p_value < 0.05)


@pytest.fixture
def plt():
    plt = pytest.importorskip("matplotlib.pyplot")
    yield plt
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    data = simulated.trial(varieties=130, plots=12, occasions=1, categories=6)
    return fit_despite_warnings("y ~ variety", data)


def test_every_variety_has_its_name_and_letters(plt, result):
    figure, table = result.plot_effects("variety"), result.marginal_means("variety").letters()
    figure.draw_without_rendering()
    names = [label for ax in figure.axes for label in ax.get_yticklabels()]
    assert [name.get_text() for name in names] == list(table.index)
    beside = [text for ax in figure.axes for text in ax.texts if text.get_position()[0] > 1]
    assert [text.get_text() for text in beside] == list(table["letters"])
    boxes = [text.get_window_extent() for text in names + beside]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(box.x1, box.y1) for box in boxes)
    assert min(name.get_fontsize() for name in names) >= 8


@pytest.mark.parametrize("name", ["plot_probabilities", "plot_residuals"])
def test_the_other_plots_name_every_variety(plt, result, name):
    panels = getattr(result, name)("variety").axes[:2]
    names = [label.get_text() for ax in panels for label in ax.get_xticklabels()]
    varieties = result.marginal_means("variety").summary_frame().index
    assert names == sorted(varieties, key=lambda name: int(name[1:]))


def test_small_axes_say_that_they_leave_names_out(plt, result):
    ax = plt.subplots(figsize=(4, 4))[1]
    result.plot_effects(ax=ax)
    assert ax.get_ylabel() == "effect (one in 3 is named)" and len(ax.get_yticklabels()) == 43
