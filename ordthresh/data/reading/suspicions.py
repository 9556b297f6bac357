"""Checks for labels that are probably not what their owner meant."""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import IntArray
from ordthresh.data.reading.columns import Labels, parse_number

_LOOKS_NUMERIC = re.compile(
    r"[\s']*[-+\u2212(]?[$€£]?\s*(\d[\d.,\s']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\)?\s*"
)
_PADDED_CODE = re.compile(r"0\d")
_INVISIBLE = re.compile("[\u200b\ufeff\u0300-\u036f]")  # and accents, once they stand apart
_QUOTE = "['\"`\u2018-\u201d]"
_STRAY = re.compile(  # marks beside digits, as in 1.1 and -1, have a meaning
    rf"(?<![^\0]){_QUOTE}+"  # before a label
    rf"|(?:[.,;:!?]|{_QUOTE})+(?![^\0])"  # after it
    r"|(?<=[^\W\d])[-_.]+(?=[^\W\d])"  # between its letters
)
_NO_LETTER = re.compile(r"[*_()\[\]#/]")  # + and - may have a meaning
_SHORTEST_WORD = 5  # letters, in which one slip cannot make another word by design
_RARE, _COMMON = 2, 10  # the most rows of a slip, and how many times as many the word has
_MISSING_MARKS = (
    "na n/a n.a. n.a nan null none nd n.d. n/d missing unknown . .. - -- --- – — ? ?? * "
    "#n/a #na #value! #div/0! #null! #num! #ref! <na>"
)
MISSING_WORDS = frozenset(_MISSING_MARKS.split())
# These can be real levels: no treatment, or a question that was not answered.
_PLAUSIBLE_LEVELS = frozenset(["none", "unknown", "missing", "-", "--", "---", "*", "nd", "na"])


def folded_texts(levels: Sequence[Any]) -> list[str]:
    """The levels as text without case, spaces or stray marks."""
    # One pass over the joined text is many times faster than one for each of many subjects.
    return _folded("\0".join(map(str, levels))).split("\0")


def _folded(label: Any) -> str:
    label = str(label)
    if not label.isascii():
        label = _INVISIBLE.sub("", unicodedata.normalize("NFKD", label))
    label = "".join(label.casefold().split())
    return label if label.replace("\0", "").isalnum() else _STRAY.sub("", label)


def near_twins(levels: Sequence[Any]) -> list[Any]:
    """The levels that differ from another only in how they were typed, each beside its twins."""
    if not any(isinstance(level, str) for level in levels):
        return []
    if len(set(folded_texts(levels))) == len(levels):
        return []
    groups = defaultdict(list)
    for level in levels:
        groups[_folded(level)].append(level)
    return [level for group in groups.values() if len(group) > 1 for level in group]


def missing_marks(levels: Sequence[Any]) -> list[str]:
    """The levels that look like a mark for a missing value."""
    words = MISSING_WORDS - _PLAUSIBLE_LEVELS
    few = levels if len(levels) <= 5000 else words.intersection(levels)
    return [v for v in few if isinstance(v, str) and v.strip().lower() in words]


def slips(levels: Sequence[Any], counts: IntArray) -> list[Any]:
    """Rare words that one mistyped letter tells from a common one, each followed by that."""
    words = [
        (level, count)
        for level, count in zip(levels, counts, strict=True)
        if isinstance(level, str) and sum(map(str.isalpha, level)) >= _SHORTEST_WORD
    ]
    rare = [(word, count) for word, count in words if count <= _RARE]
    common = [(word, count) for word, count in words if count >= _COMMON]
    return [
        level
        for (word, few), (other, many) in itertools.product(rare, common)
        if many >= _COMMON * few and _differ_by_a_letter(word, other)
        for level in (word, other)
    ]


def _differ_by_a_letter(first: str, second: str) -> bool:
    """Whether one is left out, two are swapped, or one but the last is another; or only marks."""
    if _NO_LETTER.sub("", first) == _NO_LETTER.sub("", second):
        return True
    start = len(os.path.commonprefix([first, second]))
    end = len(os.path.commonprefix([first[start:][::-1], second[start:][::-1]]))
    one, other = first[start : len(first) - end], second[start : len(second) - end]
    is_swap = len(one) == 2 and one == other[::-1]
    is_single = len(one + other) == 1 or (len(one) == len(other) == 1 and end > 0)
    return (is_swap or is_single) and (one + other).isalpha() and (one + other).islower()


def label_notes(
    levels: Sequence[Any], name: str, noun: str, if_meant: str = "", counts: IntArray | None = None
) -> list[Note]:
    """Warnings about levels that look like misspellings or like missing values."""
    notes = []
    if twins := near_twins(levels) or ([] if counts is None else slips(levels, counts)):
        spellings = {"".join(str(twin).casefold().split()) for twin in twins}
        is_slip = 2 * len(spellings) > len(twins)
        how = ", or by a slip of typing" * is_slip
        remedy = ".replace({wrong: right})" if is_slip else ".str.strip().str.upper()"
        message = (
            f"{name!r} has {noun} that differ only in case or spaces{how}: {listing(twins)}. They "
            f"were kept apart. If they are the same, clean the column, for example with {remedy}"
            f"{if_meant}."
        )
        notes.append(Note(message, ValueWarning))
    if blanks := missing_marks(levels):
        message = (
            f"{name!r} has {listing(blanks)} among its {noun}. If that marks a missing value, "
            f"replace it with NaN or read the file with na_values={blanks[:3]}{if_meant}."
        )
        notes.append(Note(message, ValueWarning))
    return notes


def numbers_as_text(labels: Labels, name: str, repeats: IntArray | None = None) -> list[Note]:
    """Raise an error if a factor is plainly a measurement read as text, and warn if it may be.

    `repeats` says how many rows each of the `labels` stands for, if not one.
    """
    levels = labels.levels
    if labels.declared or not any(isinstance(level, str) for level in levels):
        return []
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(str(level))) for level in levels])
    spelt = [level for level, flag in zip(levels, numeric, strict=True) if flag]
    words = [level for level, flag in zip(levels, numeric, strict=True) if not flag]
    if len(spelt) < 2 or all(_is_code(level) for level in spelt):
        return []
    only_blanks = all(str(word).strip().lower() in MISSING_WORDS for word in words)
    share = np.average(numeric[labels.codes], weights=repeats)
    few_words = len(spelt) >= 4 * len(words) and share >= 0.8
    commas = any("," in str(level) for level in spelt)
    plainly = only_blanks or few_words
    if not plainly and share < (0.5 if commas else 0.9):
        return []
    odd = words + [level for level in spelt if parse_number(level) is None]
    message = (
        f"{name!r} holds numbers stored as text ({listing(odd or spelt)}). If they are "
        "measurements, convert them with pandas.to_numeric, or read the file with decimal=',', "
        f"thousands=',' or na_values=[...]. If they are labels, write C({name}) in the formula."
    )
    codes = any(_is_code(level) for level in spelt)
    if (
        codes
        or not plainly
        or (not odd and len(spelt) <= 50 and all(str(v).strip().isdigit() for v in spelt))
    ):
        return [Note(f"{message} They were taken as labels.", ValueWarning)]
    raise ValueError(message)


def _is_code(level: Any) -> bool:
    """Leading zeros, as in '007' or '060.1', mark a label."""
    return bool(_PADDED_CODE.match(str(level)))
