"""The file that holds a fit.

It is JSON, and is described in docs/fitting.md. Every later release must be able to read it, so change it only by
raising `VERSION` and keeping a reader for the earlier versions.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any

from compartc._base.files import StrPath
from compartc._document.result import json_text
from compartc._simulation.saved_files import SavedKind

FORMAT, VERSION = "compartc fit", 1
SAVED_FIT = SavedKind(FORMAT, VERSION, "fit", "E906", "`compartc fit -o fit.json`")


def with_checksum(document: dict[str, Any]) -> dict[str, Any]:
    """Add a hash of what the document means, which its spacing and its spelling of numbers do not change."""
    with_floats = json.loads(json_text(document), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return document | {"checksum": hashlib.sha256(json.dumps(with_floats, sort_keys=True).encode()).hexdigest()}


def read_fit_document(path: StrPath) -> dict[str, Any]:
    """Read a file that `Fit.save` wrote, or say why it cannot be used."""
    document = SAVED_FIT.read(path)
    if document.pop("checksum", None) != with_checksum(document)["checksum"]:
        raise SAVED_FIT.damaged(path, "it has changed since it was saved")
    return document
