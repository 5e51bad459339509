"""Tell whether two processes run the same compartc."""

from __future__ import annotations

import hashlib
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Version(NamedTuple):
    """The version number, and a digest of the source, which also tells apart two checkouts with one number."""

    number: str
    digest: str

    def __str__(self) -> str:
        return f"{self.number} (source {self.digest})"


def installed_version() -> Version:
    return Version(sys.modules["compartc"].__version__, _source_digest())


@cache
def _source_digest() -> str:
    """Hash the package's modules in a way that depends neither on their folder nor on their line endings."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        # Editors and notebooks leave hidden copies beside the real files.
        if "/." not in f"/{name}":
            digest.update(name.encode() + b"\0" + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:10]
