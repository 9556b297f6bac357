"""From the objects that an earlier release pickled as they were, to today's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from ordthresh.storage.plain_values import BY_TAG, holds_atoms_only

FORMAT_OF_FIELDS = 1  # so later changes to a record need only its own upgrade step


class Converter(ABC):
    """Objects are made by the tags and fields of format 1, never by their classes."""

    @abstractmethod
    def convert(self, value: Any) -> Any:
        """Today's object for one of the release, and any other value as it is."""

    def new(self, value: Any) -> Any:
        """The same, within lists, tuples and dicts too."""
        if type(value) is dict:
            return {key: self.new(item) for key, item in value.items()}
        if type(value) in (list, tuple) and not holds_atoms_only(value):
            return type(value)(map(self.new, value))
        return self.convert(value)

    def build(self, tag: str, old: Any = None, /, **fields: Any) -> Any:
        """A record from today's `fields`, and from the attributes of `old` that are its others."""
        record, held = BY_TAG[tag], {} if old is None else vars(old)
        names = (record.fields_in(FORMAT_OF_FIELDS) & held.keys()) - fields.keys()
        return record.built(
            {name: self.new(held[name]) for name in names} | fields, FORMAT_OF_FIELDS
        )
