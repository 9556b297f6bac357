"""A random task done many times, here or on an executor, with the same results either way.

Each replicate has a random stream of its own, seeded by its number and by what all of them share.
So it does not matter where or when it runs.
"""

from __future__ import annotations

import concurrent.futures
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ordthresh.inference.checks.residuals import generator

Found = TypeVar("Found")
RandomTask = Callable[[np.random.Generator], Found]

_BATCHES = 50  # sent to an executor; each carries a copy of the task's data, so they are few


def read_executor(executor: Any) -> Any:
    """The user's executor, or that of a Dask client; None to work in this thread."""
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be an open concurrent.futures executor, like ProcessPoolExecutor()."
        )
    return executor


def replicate(
    task: RandomTask[Found], count: int, rng: Any, executor: Any
) -> Iterator[tuple[int, Found]]:
    """Each replicate's number and result, as it finishes.

    The work is submitted at once. Call this before `progress`, so that a pool of processes forks
    before the thread that draws the line has started.
    """
    entropy = generator(rng).integers(2**32, size=4).tolist()
    if executor is None:
        return (_run(task, entropy, number) for number in range(count))
    step = -(-count // _BATCHES)
    batches = (list(range(at, min(at + step, count))) for at in range(0, count, step))
    return _as_completed([executor.submit(_run_batch, task, entropy, some) for some in batches])


def _run(task: RandomTask[Found], entropy: Sequence[int], number: int) -> tuple[int, Found]:
    return number, task(np.random.default_rng([number, *entropy]))


def _run_batch(
    task: RandomTask[Found], entropy: Sequence[int], numbers: Sequence[int]
) -> list[tuple[int, Found]]:
    return [_run(task, entropy, number) for number in numbers]


def _as_completed(futures: list[Any]) -> Iterator[Any]:
    try:
        for future in concurrent.futures.as_completed(futures):
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()
