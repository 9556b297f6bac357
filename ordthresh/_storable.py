"""What makes a model, a result, a table or a link pickle in the format of `ordthresh.storage`.

That package knows every class, so it cannot be imported from here. It hands itself over instead.
"""

from __future__ import annotations

import copy
import os
import pickle
from typing import Any, ClassVar, TypeVar

from statsmodels.iolib.openfile import get_file_obj

from ordthresh._boundary import tolerant
from ordthresh._whole_files import write_whole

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
    """Results, with the `save` and `load` of statsmodels."""

    @tolerant
    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results. If that fails, they and any file of that name stay as they were.

        Parameters
        ----------
        fname : str, path or binary file object
            Where to write.
        remove_data : bool
            Whether to call `remove_data`, which drops the rows from these results too.
        """
        saved: Any = self._copy_without_data() if remove_data else self
        content = pickle.dumps(saved, pickle.HIGHEST_PROTOCOL)
        if isinstance(fname, str | os.PathLike):
            write_whole(fname, content)
        else:
            with get_file_obj(fname, "wb") as opened:
                opened.write(content)
        if remove_data:
            self.remove_data()  # type: ignore[attr-defined]

    def _copy_without_data(self) -> Any:
        bare: Any = copy.copy(self)
        if "_results" in vars(bare):
            bare._results = copy.copy(bare._results)
        bare.remove_data()
        return bare

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote, in this or any earlier release. See `ordthresh.load`."""
        return Storable._storage.load(fname)
