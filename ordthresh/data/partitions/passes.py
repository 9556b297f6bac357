"""The partitions of a Dask DataFrame as a source of blocks: each fold is one Dask computation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import pandas as pd

from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Block, Blocks, BlockSummary, Merge, add_by_key
from ordthresh.data.building.cleaning import no_rows_error
from ordthresh.data.building.rows import Rows
from ordthresh.data.partitions import shuffle
from ordthresh.data.partitions.checksum import Checksums, checksums_of, require_unchanged

Step = Callable[[Any], Any]

_FAN_IN = 8  # summaries that one task merges


@dataclass(frozen=True)
class Partitions(Blocks[Block]):
    """A source whose blocks exist only while a task works on them.

    In a pass, each partition goes through `steps`. If `run_length` is set, the result is `Rows`,
    which are shuffled if `trim` is set, are cut into runs, and go through `run_steps`.
    """

    parts: Sequence[Any]  # a Dask Delayed for each partition
    columns: Sequence[str]  # those that must not change between passes
    subjects: str | None = None  # one more, which only the passes by subject depend on
    steps: tuple[Step, ...] = ()
    run_length: int | None = None
    trim: Step | None = None  # drops what need not be shuffled
    run_steps: tuple[Step, ...] = ()
    first_checksums: dict[str, FloatArray] = field(default_factory=dict)  # shared by all maps

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves the frame and its graph out: it holds None in their place."""
        return _no_blocks, ()

    def map(self, step: Step) -> Partitions[Any]:
        if self.run_length is None:
            return replace(self, steps=(*self.steps, step))
        return replace(self, run_steps=(*self.run_steps, step))

    def in_runs(self, size: int) -> Partitions[Block]:
        return replace(self, run_length=size)

    def by_subject(self, factors: bool = True, columns: Sequence[str] = ()) -> Partitions[Block]:
        assert self.run_length is not None
        return replace(self, trim=partial(_trimmed, factors, columns))

    def fold(
        self, summarise: Callable[[Block], BlockSummary], merge: Merge[BlockSummary]
    ) -> BlockSummary:
        with progress(f"pass over {len(self.parts):,} partitions"):
            outcome = self._pass(summarise, merge)
        # Changed data can cause any error, so they are named first.
        require_unchanged(self.first_checksums, outcome.checksums)
        self.first_checksums.update({**outcome.checksums, **self.first_checksums})
        if outcome.error is not None:
            raise outcome.error
        if outcome.result is None:
            raise no_rows_error()
        return outcome.result

    def _pass(self, summarise: Step, merge: Merge[Any]) -> _Outcome:
        size, steps = self.run_length, self.steps
        in_runs = partial(_summary_of_runs, self.run_steps, summarise, merge)
        if size is None or self.trim is None:
            last: list[Step] = [summarise] if size is None else [partial(_cut, size), in_runs]
            visit = partial(_visit, self.columns, (*steps, *last), len(steps))
            return _merged_in_tree(_each(visit, self.parts), merge)
        columns = [*self.columns, *filter(None, [self.subjects])]
        send = partial(_send, columns, (*steps, self.trim), len(self.parts))
        with shuffle.exchanged(_each(send, self.parts), _each) as deliveries:
            return _merged_in_tree(_each(partial(_receive, size, in_runs), deliveries), merge)


def _no_blocks() -> None:
    return None


@dataclass(frozen=True)
class _Outcome:
    """What some partitions gave; `result` is None if they have no usable row.

    An error is carried as a value, so that the first partition's is raised whatever the timing.
    """

    checksums: Checksums
    result: Any = None
    error: ValueError | None = None


def _visit(
    columns: Sequence[str], steps: Sequence[Step], n_reading: int, frame: pd.DataFrame, number: int
) -> _Outcome:
    """Take a partition through the steps, of which the first `n_reading` check its values."""
    if not len(frame):  # its dtypes and categories may be mere placeholders
        return _Outcome({})
    checksums, block = checksums_of(frame, columns), frame
    for position, step in enumerate(steps):
        try:
            if (block := step(block)) is None:
                break
        except ValueError as error:
            if position < n_reading:  # the message counts and quotes this partition's rows only
                error.args = (f"{error} (This describes partition {number} alone.)",)
            return _Outcome(checksums, error=error)
    return _Outcome(checksums, block)


def _cut(size: int, rows: Rows) -> Iterator[Rows]:
    """Runs of consecutive rows. They would split subjects, so they have none."""
    rows = replace(rows, subject=None)
    return (rows.take(slice(at, at + size)) for at in range(0, len(rows), size))


def _summary_of_runs(
    steps: Sequence[Step], summarise: Step, merge: Merge[Any], runs: Iterable[Rows]
) -> Any:
    return reduce(merge, (summarise(reduce(_then, steps, run)) for run in runs))


def _then(block: Any, step: Step) -> Any:
    return step(block)


def _trimmed(factors: bool, columns: Sequence[str], rows: Rows) -> Rows:
    table = {name: rows.table[name] for name in columns}
    return replace(rows, factors=rows.factors if factors else {}, table=table)


def _send(
    columns: Sequence[str],
    steps: Sequence[Step],
    n_buckets: int,
    frame: pd.DataFrame,
    number: int,
) -> dict[int, _Outcome]:
    """A partition's rows by bucket. Its checksums and any error go with one of them."""
    read = _visit(columns, steps, len(steps), frame, number)
    shares = {} if read.result is None else shuffle.split(read.result, number, n_buckets)
    parcels = {bucket: _Outcome({}, [share]) for bucket, share in shares.items()}
    parcels[number] = replace(read, result=[shares[number]] if number in shares else None)
    return parcels


def _receive(size: int, in_runs: Step, parcels: list[_Outcome], number: int) -> _Outcome:
    """The summary of one bucket."""
    received = _merged(list.__add__, *parcels)
    parcels.clear()  # so that the shares are freed once they are joined
    if received.result is None or received.error is not None:
        return replace(received, result=None)
    try:
        return replace(received, result=in_runs(shuffle.runs_of_subjects(received.result, size)))
    except ValueError as error:
        return _Outcome(received.checksums, error=error)


def _merged(merge: Merge[Any], *outcomes: _Outcome) -> _Outcome:
    checksums: Checksums = reduce(add_by_key, (outcome.checksums for outcome in outcomes), {})
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        return _Outcome(checksums, error=errors[0])
    results = [outcome.result for outcome in outcomes if outcome.result is not None]
    try:
        return _Outcome(checksums, reduce(merge, results) if results else None)
    except ValueError as error:
        return _Outcome(checksums, error=error)


def _merged_in_tree(outcomes: list[Any], merge: Merge[Any]) -> _Outcome:
    """Merge on the workers. The tree is fixed, so the rounding is the same on every scheduler."""
    call = _delayed(partial(_merged, merge), "merge")
    while len(outcomes) > 1:
        outcomes = [call(*outcomes[at : at + _FAN_IN]) for at in range(0, len(outcomes), _FAN_IN)]
    return outcomes[0].compute()


def _each(function: Callable[[Any, int], Any], parts: Iterable[Any]) -> list[Any]:
    """A task for each part, which calls `function` with the part and its number."""
    call = _delayed(function, "partition")
    return [call(part, number) for number, part in enumerate(parts)]


def _delayed(function: Callable[..., Any], name: str) -> Any:
    import dask

    return dask.delayed(_Opaque(function, name), pure=False)


class _Opaque:
    """A function whose bound arguments Dask neither searches for collections nor hashes."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.__name__ = function, f"ordthresh-{name}"

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
