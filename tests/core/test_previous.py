"""A subject's rating at its last visit."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from ordthresh.data.reading.previous import previous_rows, previous_values


def test_previous_is_the_shift_within_subjects_of_the_sorted_visits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(30), 5), "visit": np.tile(np.arange(5), 30)})
    data["y"] = rng.integers(-1, 3, len(data))  # -1 is a missed visit
    data = data.sample(frac=0.9, random_state=1)
    seen = data[data.y >= 0].sort_values("visit")
    expected = seen.y.map({0: 0.0, 1: 2.5, 2: 10.0}).groupby(seen.id).shift().reindex(data.index)
    rows = previous_rows(*data.to_numpy().T)
    assert_array_equal(previous_values(data.y.to_numpy(), rows, [0, 2.5, 10]), expected)


def test_labels_count_from_one():
    values = previous_values(np.array([2, 0, 1]), np.array([1, 0]), ["low", "middle", "high"])
    assert values.tolist() == [1, 3] and values.dtype.kind == "i"
