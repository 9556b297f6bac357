"""Bringing each subject's rows together, wherever they lie among the partitions.

A hash of the subject's label chooses one of as many buckets as there are partitions. Each
partition sends a parcel to each bucket, through disk, and each bucket then holds whole subjects.
"""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import IntArray
from ordthresh.data.building.rows import Rows
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels, is_number
from ordthresh.data.reading.suspicions import folded_texts

_LOCAL_SCHEDULERS = ("dask.local", "dask.threaded", "dask.multiprocessing")
_ROW_BITS = 40  # a position is the partition's number, followed by so many bits for the row
_HASH = "<hash of the subject>"  # one more column of the table, while the rows travel


def split(rows: Rows, number: int, n_buckets: int) -> dict[int, Rows]:
    """The rows of partition `number` by bucket."""
    labels, hashes = _labels_and_hashes(rows.subject)
    rows = replace(
        rows,
        table={**rows.table, _HASH: hashes},
        subject=labels,
        position=(number << _ROW_BITS) + np.arange(len(rows), dtype=np.int64),
    )
    buckets = pd.Series(hashes).groupby(hashes % n_buckets).indices
    return {int(bucket): rows.take(index) for bucket, index in buckets.items()}


def _labels_and_hashes(subjects: Column) -> tuple[Any, IntArray]:
    """Labels that differ only in case or spaces share a hash, so that they can be reported."""
    if isinstance(subjects, Labels):
        used = subjects.used()
        levels = np.fromiter(used.levels, dtype=object, count=len(used.levels))
        # Equal numbers must have one spelling, whether a partition holds 1 or 1.0.
        texts = (v if isinstance(v, str) else str(float(v) if is_number(v) else v) for v in levels)
        folded = folded_texts([text.replace("\0", "") for text in texts])
        labels = levels[used.codes]
        hashes = pd.util.hash_array(np.array(folded, dtype=object), categorize=False)[used.codes]
    else:
        labels = subjects + 0  # -0.0 becomes 0.0
        hashes = pd.util.hash_array(labels)
    return labels, (hashes >> 1).astype(np.int64)


def runs_of_subjects(shares: list[Rows], size: int) -> Iterator[Rows]:
    """A bucket's rows in runs of about `size` that split no subject. It empties `shares`."""
    rows = Rows.concatenate(shares)
    shares.clear()
    table = dict(rows.table)
    hashes = np.asarray(table.pop(_HASH))
    rows, order = replace(rows, table=table), np.argsort(hashes)
    assert rows.position is not None
    hashes = hashes[order]
    for index in np.split(order, np.unique(np.searchsorted(hashes, hashes[::size]))[1:]):
        run = rows.take(index[np.argsort(rows.position[index])])
        yield replace(run, subject=columns.read(run.subject, "groups"))


@contextmanager
def exchanged(sent: list[Any], each: Callable[..., list[Any]]) -> Iterator[list[Any]]:
    """From tasks that each give parcels by bucket, tasks that each give one bucket's parcels.

    `each` makes a task for every item of a list.
    """
    import dask
    import dask.dataframe as dd

    count, scheduler = len(sent), dask.base.get_scheduler()
    if scheduler is not None and getattr(scheduler, "__module__", "") not in _LOCAL_SCHEDULERS:
        with dask.config.set({"dataframe.convert-string": False}):  # the parcels are bytes
            frame = dd.from_delayed(each(_as_frame, sent), _as_frame({}, 0), verify_meta=False)
            buckets = frame.set_index("bucket", divisions=list(range(count + 1))).to_delayed()
        yield each(_from_frame, buckets)
        return
    # Without a cluster Dask's shuffle holds a gigabyte in memory, and its files until exit.
    parent = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(prefix="ordthresh-", dir=parent) as folder:
        dask.compute(*each(partial(_write, folder, count), sent))
        yield each(partial(_read, folder), [count] * count)


def _as_frame(parcels: Mapping[int, Any], number: int) -> pd.DataFrame:
    pickles = pd.Series([pickle.dumps(parcel) for parcel in parcels.values()], dtype=object)
    return pd.DataFrame({"bucket": np.array(list(parcels), dtype=np.int64), "parcel": pickles})


def _from_frame(frame: pd.DataFrame, bucket: int) -> list[Any]:
    return [pickle.loads(parcel) for parcel in frame["parcel"]]


def _write(folder: str, count: int, parcels: Mapping[int, Any], number: int) -> None:
    """One file for a partition: where each bucket's parcel starts (0 for none), then those."""
    starts = np.zeros(count, dtype=np.int64)
    with open(os.path.join(folder, str(number)), "wb") as file:
        file.seek(starts.nbytes)
        for bucket, parcel in parcels.items():
            starts[bucket] = file.tell()
            pickle.dump(parcel, file)
        file.seek(0)
        file.write(starts.tobytes())


def _read(folder: str, count: int, bucket: int) -> list[Any]:
    parcels = []
    for number in range(count):
        with open(os.path.join(folder, str(number)), "rb") as file:
            if start := int(np.frombuffer(file.read(8 * count), dtype=np.int64)[bucket]):
                file.seek(start)
                parcels.append(pickle.load(file))
    return parcels
