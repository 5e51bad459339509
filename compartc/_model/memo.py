"""A cache for what is derived from a model's structure."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

T = TypeVar("T")


class Memo:
    """A cache of what depends on a model's structure alone, such as machine code.

    Copies of the model that differ only in their values share it.
    """

    def __init__(self) -> None:
        self._products: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what is stored under `key`, calling `make` for it the first time."""
        if key not in self._products:
            self._products[key] = make()
        return cast(T, self._products[key])

    def __reduce__(self) -> tuple[type[Memo], tuple[()]]:
        # Machine code belongs to one process.
        return Memo, ()
