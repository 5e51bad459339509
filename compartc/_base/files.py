"""Files that ship with the package, and writing that never leaves half a file."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Collection, Iterator
from pathlib import Path

from compartc._base.errors import UsageError, listing

StrPath = str | os.PathLike[str]

IMAGE_FORMATS = ("png", "svg", "pdf")


def shipped(name: str) -> Path:
    """A top-level folder or file of the project: a wheel holds it inside the package."""
    package = Path(__file__).resolve().parent.parent
    beside = package / "_shipped"
    return (beside if beside.is_dir() else package.parent) / name


def extension(path: StrPath, known: Collection[str]) -> str:
    """The format that a file's name asks for, such as `csv`."""
    found = Path(path).suffix.lower().removeprefix(".")
    if found not in known:
        choices = listing((f".{name}" for name in known), most=len(known))
        raise UsageError._of("E801", f"cannot tell a format from `{path}`", hint=f"end the name with {choices}")
    return found


@contextlib.contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    try:
        given = Path(path)
        if given.exists() and not given.is_file():
            # A device or a pipe cannot be replaced, and a folder fails on its own when it is opened.
            yield given
            return
        target = given.resolve()
        scratch = target.with_name(f".{os.urandom(6).hex()}.part")
        try:
            scratch.touch(exist_ok=False)
            yield scratch
            if target.exists():
                scratch.chmod(stat.S_IMODE(target.stat().st_mode))
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError._of("E802", f"cannot write `{path}`: {error.strerror or error}") from None


def write(path: StrPath, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
