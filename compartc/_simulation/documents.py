"""JSON documents that hold large arrays."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

# Ctrl-C cannot interrupt the encoder, so it is given this many numbers at a time.
_PIECE = 2**16


def plain(document: Any) -> Any:
    """The same with lists for arrays, and None for NaN."""
    if isinstance(document, dict):
        return {key: plain(value) for key, value in document.items()}
    if not isinstance(document, np.ndarray):
        return document
    missing = document != document
    return (np.where(missing, np.array(None), document) if missing.any() else document).tolist()


def json_pieces(document: dict[str, Any]) -> Iterator[bytes]:
    """One line of JSON. Indenting would give each number a line of its own."""
    yield from map(str.encode, _pieces(document))
    yield b"\n"


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and value:
        for position, (key, item) in enumerate(value.items()):
            yield f"{', ' if position else '{'}{json.dumps(key)}: "
            yield from _pieces(item)
        yield "}"
    elif isinstance(value, np.ndarray) and value.size > _PIECE:
        rows = _PIECE * len(value) // value.size
        for first in range(0, len(value), max(1, rows)):
            yield ", " if first else "["
            yield from [_text(value[first : first + rows])[1:-1]] if rows else _pieces(value[first])
        yield "]"
    else:
        yield _text(value)


def _text(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)
