"""How one class is stored: under a public tag, as named fields."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

Fields = dict[str, Any]

# Raise it with each new step in a record's `upgrades`. New tags and fields need no new number,
# since a version that does not know them refuses the file.
FORMAT = 2


def with_attributes(kind: type, attributes: Mapping[str, Any]) -> Any:
    """An instance of the class with these attributes, made without its constructor."""
    value: Any = object.__new__(kind)
    vars(value).update(attributes)
    return value


@dataclass(frozen=True)
class Record:
    """The stored form of a class. For a dataclass, the tag and the class are enough.

    Attributes
    ----------
    tag : str
        Its name in files, which never changes.
    kind : type or tuple of types
        The class. With `subclasses`, those derived from it are stored alike.
    build : callable
        Makes the object; by default it is the class. Its arguments are the fields, so a field
        that a file lacks takes its default.
    store : callable
        Gives the fields, or None to leave the object to pickle. By default each field is the
        attribute of its name.
    names : tuple of str
        The arguments of a `build` that takes any keywords.
    renamed : dict
        For an argument of `build` that was renamed, the name that it has in files.
    upgrades : dict
        For each format that changed the fields, the step from the format before. Its arguments are
        the old fields that it replaces, and it returns their replacements.
    attributes : collection of str
        For a `Storable`, the attributes that `build` sets. Any others are the user's.
    """

    tag: str
    kind: Any
    build: Callable[..., Any] | None = None
    store: Callable[[Any], Mapping[str, Any] | None] | None = None
    names: tuple[str, ...] | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    upgrades: Mapping[int, Callable[..., Fields]] = field(default_factory=dict)
    attributes: Collection[str] = ()
    subclasses: bool = False

    @cached_property
    def arguments(self) -> dict[str, str]:
        """For each stored field, the argument of `build` that takes it."""
        names = self.names
        if names is None:
            names = tuple(inspect.signature(self.build or self.kind).parameters)
        return {self.renamed.get(name, name): name for name in names}

    def fields_of(self, value: Any) -> Fields | None:
        if self.store is None:
            return {stored: getattr(value, name) for stored, name in self.arguments.items()}
        given = self.store(value)
        return None if given is None else {self.renamed.get(k, k): v for k, v in given.items()}

    def fields_in(self, format: int) -> set[str]:
        """The names that a file of this format may have."""
        return set(self.arguments).union(*(names for _, names in self._steps_after(format)))

    def built(self, fields: Fields, format: int = FORMAT) -> Any:
        """The object, from its fields in a file of this format."""
        for step, names in self._steps_after(format):
            kept = {name: value for name, value in fields.items() if name not in names}
            fields = kept | step(**{name: fields[name] for name in names if name in fields})
        return (self.build or self.kind)(**{self.arguments[k]: v for k, v in fields.items()})

    def _steps_after(self, format: int) -> list[tuple[Callable[..., Fields], Collection[str]]]:
        steps = (step for number, step in sorted(self.upgrades.items()) if number > format)
        return [(step, inspect.signature(step).parameters) for step in steps]
