"""The compact letter display. Two levels are *alike* if their comparison is not significant.

Each letter is a group of levels that are all alike, and every pair that is alike lies in some
group. So two levels share a letter if and only if they do not differ (Piepho 2004).

The letters run a to z, A to Z, then a1 to Z1, a2 and so on. A range such as "c-k" stands for all
the letters from c to k in that order.
"""

from __future__ import annotations

import string

import numpy as np

from ordthresh._typing import BoolArray, IntArray
from ordthresh.inference.comparisons.contrasts import ComparedMeans

_ALPHABET = string.ascii_letters
_SHORTEST_RANGE = 3  # letters; two are as short written out


def lettered(
    family: ComparedMeans, adjust: str, alpha: float, ranges: bool | None = None
) -> tuple[IntArray, list[str]]:
    """The levels from lowest to highest, and their letters: none where no test is possible."""
    family.fit.critical(alpha)  # checks it
    count = len(family.values)
    first, second = np.triu_indices(count, 1)
    found = family.compare(first, second, adjust)
    comparable, alike = np.eye(count, dtype=bool), np.eye(count, dtype=bool)
    has_test = np.isfinite(found.errors) | ~np.isnan(found.p_values)
    comparable[first, second] = comparable[second, first] = has_test
    alike[first, second] = alike[second, first] = ~(found.p_values < alpha)
    # The display holds the largest set of levels that can be compared with one another.
    members = comparable[comparable.sum(axis=1).argmax()]
    members = members & (members.sum() > 1)
    # The others go to the end to which they diverge, or else to the top.
    key = np.where(members, family.values, np.where(np.isnan(family.shown), np.inf, family.shown))
    key = np.where(np.isinf(family.shown) & (family.statistic != "Wald"), family.shown, key)
    order = np.argsort(key.round(7), kind="stable")
    inside = order[members[order]]
    letters = dict(zip(inside, letters_for(alike[np.ix_(inside, inside)], ranges), strict=True))
    return order, [letters.get(level, "") for level in order]


def letters_for(alike: BoolArray, ranges: bool | None = False) -> list[str]:
    """The letters of each level, for levels in order of their means.

    If `ranges` is None, runs are written as ranges only where the single letters do not suffice.
    """
    groups = _covering_groups(alike)
    many = len(groups) > len(_ALPHABET)
    if many:
        groups = _without_spare_runs(_ordered_for_runs(groups))
    rounds = (divmod(i, len(_ALPHABET)) for i in range(len(groups)))
    names = np.array([f"{_ALPHABET[at]}{turn or ''}" for turn, at in rounds], dtype=str)
    if many if ranges is None else ranges:
        return [_as_ranges(names, member) for member in groups.T]
    return [(" " if many else "").join(names[member]) for member in groups.T]


def _covering_groups(alike: BoolArray) -> BoolArray:
    """Groups by levels. Groups are added until they hold every pair, and spare ones dropped."""
    count = len(alike)
    groups, shared = [], np.zeros((count, count), dtype=np.int32)  # letters that each pair shares
    for level in range(count):
        while (uncovered := alike[level] & (shared[level] == 0)).any():
            group = _maximal_group(alike, level, uncovered)
            groups.append(group)
            shared[group] += group
    needed = []
    for group in sorted(groups, key=np.count_nonzero):
        if shared[group][:, group].min() > 1:
            shared[group] -= group
        else:
            needed.append(group)
    needed.sort(key=lambda group: np.flatnonzero(group).tolist())
    return np.array(needed, dtype=bool).reshape(len(needed), count)


def _maximal_group(alike: BoolArray, level: int, preferred: BoolArray) -> BoolArray:
    """A group with `level` in it that no other level can join. `preferred` levels join first."""
    group = alike[level].copy()
    for other in np.concatenate([np.flatnonzero(preferred), np.flatnonzero(group & ~preferred)]):
        if group[other]:
            group &= alike[other]
    return group


def _ordered_for_runs(groups: BoolArray) -> BoolArray:
    """The groups in an order in which the levels' letters form few runs. The first stays first.

    A run starts or ends wherever a level is in just one of two neighbouring groups. So the best
    order is the shortest path through the groups, with the number of such levels as distance.
    Starting from the order of the groups' mean ranks, any stretch whose reversal shortens the
    path is reversed (the 2-opt heuristic).
    """
    members = np.pad(groups, [(0, 1), (0, 0)]).astype(float)  # the path ends at an empty group
    distance = members @ (1 - members).T
    distance += distance.T
    mean_rank = members[1:-1] @ np.arange(groups.shape[1]) / members[1:-1].sum(axis=1)
    path = np.r_[0, 1 + np.argsort(mean_rank, kind="stable"), len(groups)]
    improved = True
    while improved:
        improved = False
        for start in range(1, len(path) - 2):
            before, first = path[start - 1], path[start]
            last, after = path[start + 1 : -1], path[start + 2 :]
            saving = distance[before, first] + distance[last, after]
            saving -= distance[before, last] + distance[first, after]
            if saving.max() > 0:
                stretch = slice(start, start + saving.argmax() + 2)
                path[stretch], improved = path[stretch][::-1].copy(), True
    return groups[path[:-1]]


def _without_spare_runs(groups: BoolArray) -> BoolArray:
    """Drop a run from a level if its other letters already link it to all the same levels."""
    groups, members = groups.copy(), groups.astype(float)
    shared = members.T @ members
    runs = [_runs(member) for member in groups.T]
    # The levels with most runs go first. The lowest level is left alone, so that it keeps "a".
    for level in sorted(range(1, len(runs)), key=lambda level: -len(runs[level])):
        for start, stop in sorted(runs[level].tolist(), key=lambda run: run[1] - run[0])[:-1]:
            through_run = groups[start:stop].sum(axis=0)
            if (shared[level] > through_run)[through_run > 0].all():
                shared[level] -= through_run
                shared[:, level] = shared[level]
                groups[start:stop, level] = False
    return groups[groups.any(axis=1)]


def _runs(member: BoolArray) -> IntArray:
    """The start and stop of each run of True, as rows."""
    return np.flatnonzero(np.diff(member, prepend=False, append=False)).reshape(-1, 2)


def _as_ranges(names: np.ndarray, member: BoolArray) -> str:
    runs = (names[start:stop] for start, stop in _runs(member))
    return " ".join(
        f"{run[0]}-{run[-1]}" if len(run) >= _SHORTEST_RANGE else " ".join(run) for run in runs
    )
