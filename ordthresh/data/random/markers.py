"""The kinship that markers show."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import listing, show, warn
from ordthresh._typing import FloatArray
from ordthresh.data.reading import columns
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.numerics.block_sizes import BLOCK_CELLS, spans

_FEWEST_CALLS = 0.4  # of a line, as a share of the markers
_FEWEST_MARKERS = 1_000  # in a block, so that the product runs at full speed


def from_markers(markers: Any) -> pd.DataFrame:
    """Compute the genomic relationship matrix, by the first method of VanRaden (2008).

    It is ``Z Z' / sum(2 p (1 - p))``, where Z has each marker less its mean, and p is the frequency
    of an allele among these lines. Its diagonal is about 1 for outbred lines and 2 for inbred ones.

    Parameters
    ----------
    markers : DataFrame or array_like
        A row for each line and a column for each marker, coded 0, 1, 2 or -1, 0, 1. Dosages in
        between are allowed. A missing call is NaN, and takes the marker's mean. The lines' labels
        are the index, or else a first column of text.

    Returns
    -------
    DataFrame
        Lines by lines.

    Examples
    --------
    >>> from ordthresh import datasets, kinship
    >>> kinship.from_markers(datasets.load_lettuce_markers()).shape
    (89, 89)
    """
    table = _labelled(to_pandas(markers))
    remedy = "Leave out lines that are neither rated nor to be predicted."
    limits.require("Too many lines for a kinship matrix", len(table), limits.MAX_KINSHIP, remedy)
    runs = list(spans(table.shape[1], max(_FEWEST_MARKERS, BLOCK_CELLS // len(table))))
    n_called = np.zeros(len(table))
    products, means, lowest, highest = np.zeros((len(table),) * 2), [], 0.0, 0.0
    for run in runs:
        calls = _calls(table.iloc[:, run])
        calls = calls[:, ~np.isnan(calls).all(axis=0)]
        lowest, highest = np.nanmin(calls, initial=lowest), np.nanmax(calls, initial=highest)
        _require_codes(lowest, highest)
        n_called += (~np.isnan(calls)).sum(axis=1)
        means.append(np.nanmean(calls, axis=0))
        centred = np.nan_to_num(calls - means[-1], copy=False)
        products += centred @ centred.T
    if not products.diagonal().any():
        raise ValueError("No marker differs between the lines, so they show no kinship.")
    if len(thin := table.index[n_called < _FEWEST_CALLS * sum(map(len, means))]):
        warn(
            f"Over {1 - _FEWEST_CALLS:.0%} of the calls are missing for {listing(thin)}. Such a "
            "line looks average at those markers, and so its prediction will be too near zero and "
            "too sure. Leave it out, or impute its markers.",
            ValueWarning,
        )
    frequencies = (np.concatenate(means) + (lowest < 0)) / 2
    products /= 2 * frequencies @ (1 - frequencies)
    return pd.DataFrame(products, table.index, table.index, copy=False)


def _labelled(markers: Any) -> pd.DataFrame:
    if np.ndim(markers) != 2 or min(np.shape(markers)) < 1 or len(markers) < 2:
        raise ValueError(
            "markers must be a table with a row for each of several lines and a column for each "
            f"marker, but its shape is {np.shape(markers)}."
        )
    table = pd.DataFrame(markers, copy=False)
    if isinstance(table.index, pd.RangeIndex) and not types.is_numeric_dtype(table.dtypes.iloc[0]):
        first = table.iloc[:, 0]
        if all(columns.parse_number(label) is None for label in first):
            table = table.iloc[:, 1:].set_axis(pd.Index(first))
    if len(twice := table.index[table.index.duplicated()].unique()):
        raise ValueError(f"markers has several rows for {listing(twice)}. Keep one for each line.")
    return table


def _calls(part: pd.DataFrame) -> FloatArray:
    if all(map(types.is_numeric_dtype, part.dtypes)):
        return part.to_numpy(dtype=float, na_value=np.nan)
    named = ((str(name), part.iloc[:, j]) for j, name in enumerate(part.columns))
    return np.column_stack(
        [columns.as_numbers(columns.read(own, name), name) for name, own in named]
    )


def _require_codes(lowest: float, highest: float) -> None:
    if lowest < -1 or highest > (1 if lowest < 0 else 2):
        raise ValueError(
            f"markers must be coded 0, 1, 2 or -1, 0, 1, but range from {show(lowest)} to "
            f"{show(highest)}. Replace any code for a missing call by NaN, and make a column of "
            "the lines' numbers the index."
        )
