"""What makes a model, a result, a table or a link pickle in the format of `ordthresh.storage`.

That package knows every class, so it cannot be imported from here. It hands itself over instead.
"""

from __future__ import annotations

import copy
from typing import Any, ClassVar, TypeVar

Self = TypeVar("Self", bound="Storable")


class Storable:
    """Its pickle holds a versioned state of plain values. Copies are made without that."""

    _storage: ClassVar[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return Storable._storage.restore, (Storable._storage.state_of(self),)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        # Only earlier releases pickled an object's attributes as they were.
        Storable._storage.upgrade(self, attributes)

    def __copy__(self: Self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other


class StorableResults(Storable):
    """Results, whose `save` is that of statsmodels."""

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote, in this or any earlier release. See `ordthresh.load`."""
        return Storable._storage.load(fname)
