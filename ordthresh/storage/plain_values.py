"""From objects to plain values, and back.

Numbers, text, arrays, lists and dicts stand for themselves. A tuple is always a record,
``(tag, fields)``. Anything else is the user's own, and is left to pickle. An object that is used
twice becomes one plain value that is used twice, which pickle preserves.
"""

from __future__ import annotations

import functools
import pickle
from typing import Any

from ordthresh._storable import Storable
from ordthresh.storage.record import FORMAT, Fields, Record, with_attributes
from ordthresh.storage.records import RECORDS

BY_TAG = {record.tag: record for record in RECORDS}
_BY_KIND = {
    kind: record
    for record in RECORDS
    for kind in (record.kind if isinstance(record.kind, tuple) else [record.kind])
}
_ATOMS = frozenset({type(None), bool, int, float, str, bytes, range, slice})
# Further fields of a `Storable` that the user has subclassed, or given attributes.
_USER_CLASS, _USER_ATTRIBUTES = "user class", "user attributes"


class UnreadableFile(pickle.UnpicklingError, ValueError):
    """A file that cannot be opened in this way, or by this version."""


def later_version_error(version: Any, reason: str) -> UnreadableFile:
    return UnreadableFile(
        f"This file was saved by a later version of ordthresh ({version}): {reason}. Upgrade "
        "ordthresh to open it."
    )


def holds_atoms_only(values: Any) -> bool:
    """A shortcut for long lists of labels."""
    return _ATOMS.issuperset(map(type, values))


def users_attributes(value: Any, attributes: Fields, known: Any) -> Fields:
    """Those of the `attributes` of `value` that are neither `known` nor cached properties."""
    return {
        name: attribute
        for name, attribute in attributes.items()
        if name not in known
        and not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _is_ours(value: Any) -> bool:
    """Whether it is one of the package's classes or functions, or an instance of such a class."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "ordthresh"


def record_of(kind: type) -> Record | None:
    """The record of a class, or of the nearest base that can stand for it."""
    if kind in _BY_KIND:
        return _BY_KIND[kind]
    is_users = issubclass(kind, Storable) and not _is_ours(kind)
    for base in kind.__mro__:
        if base in _BY_KIND and (is_users or _BY_KIND[base].subclasses):
            return _BY_KIND[base]
    return None


class Writer:
    """Makes the plain values of one object."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}  # it keeps each object, so that ids stay unique

    def plain(self, value: Any, is_users: bool = False) -> Any:
        """What the user attached, `is_users`, may hold objects of ours that have no record."""
        kind = type(value)
        if kind in _ATOMS or (kind is list and holds_atoms_only(value)):
            return value
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if kind is list:
            items = self._note(value, [])
            items.extend(self.plain(item, is_users) for item in value)
            return items
        if kind is dict and holds_atoms_only(value):
            return self._filled(self._note(value, {}), value, is_users)
        record = record_of(kind)
        if record is None or (fields := record.fields_of(value)) is None:
            if _is_ours(value) and not is_users:
                name = getattr(value, "__qualname__", kind.__qualname__)
                raise pickle.PicklingError(
                    f"{value.__module__}.{name} has no stored form. Give it a line in "
                    "ordthresh/storage/records.py."
                )
            return value
        node = self._note(value, (record.tag, {}))
        self._filled(node[1], fields, is_users)
        if isinstance(value, Storable):
            if not _is_ours(kind):
                node[1][_USER_CLASS] = kind
            if attached := users_attributes(value, vars(value), record.attributes):
                node[1][_USER_ATTRIBUTES] = self._filled({}, attached, True)
        return node

    def _note(self, value: Any, plain: Any) -> Any:
        self._seen[id(value)] = value, plain
        return plain

    def _filled(self, plain: Fields, given: Fields, is_users: bool) -> Fields:
        plain.update((key, self.plain(item, is_users)) for key, item in given.items())
        return plain


class Reader:
    """Makes one object from the plain values that `version` of the package wrote in `format`."""

    def __init__(self, version: str, format: int = FORMAT) -> None:
        self._version, self._format = version, format
        self._seen: dict[int, Any] = {}
        self._attachments: list[tuple[Storable, Fields]] = []

    def whole(self, plain: Any) -> Any:
        value = self._value(plain)
        while self._attachments:  # last, since they may refer to the objects that hold them
            owner, attributes = self._attachments.pop()
            vars(owner).update(self._value(attributes))
        return value

    def _value(self, plain: Any) -> Any:
        kind = type(plain)
        if kind not in (list, dict, tuple) or (kind is list and holds_atoms_only(plain)):
            return plain
        if id(plain) in self._seen:
            return self._seen[id(plain)]
        value = self._seen[id(plain)] = self._record(*plain) if kind is tuple else kind()
        if kind is list:
            value.extend(map(self._value, plain))
        elif kind is dict:
            value.update((key, self._value(item)) for key, item in plain.items())
        return value

    def _record(self, tag: str, stored: Fields) -> Any:
        if tag not in BY_TAG:
            raise later_version_error(self._version, f"its record {tag!r} is not known here")
        record, fields = BY_TAG[tag], dict(stored)
        kind, attached = fields.pop(_USER_CLASS, None), fields.pop(_USER_ATTRIBUTES, None)
        if unknown := sorted(fields.keys() - record.fields_in(self._format)):
            reason = f"the field {unknown[0]!r} of its record {tag!r} is not known here"
            raise later_version_error(self._version, reason)
        value = record.built({k: self._value(item) for k, item in fields.items()}, self._format)
        if kind is not None:
            value = with_attributes(kind, vars(value))
        if attached:
            self._attachments.append((value, attached))
        return value
