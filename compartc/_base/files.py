"""Find the files that ship with the package, and write files without ever leaving one half written."""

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
    """Locate a top-level folder or file of the project. A wheel has it inside the package."""
    package = Path(__file__).resolve().parent.parent
    in_wheel = package / "_shipped"
    return (in_wheel if in_wheel.is_dir() else package.parent) / name


def extension(path: StrPath, known: Collection[str]) -> str:
    """Give the format that a file's name asks for, such as `csv`, and refuse one that is not in `known`."""
    found = Path(path).suffix.lower().removeprefix(".")
    if found not in known:
        choices = listing((f".{name}" for name in known), most=len(known))
        raise UsageError._of("E801", f"cannot tell a format from `{path}`", hint=f"end the name with {choices}")
    return found


@contextlib.contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    try:
        given = Path(path)
        if given.exists() and not given.is_file():
            # A device or a pipe cannot be replaced, and a folder fails on its own when it is opened.
            yield given
            return
        target = given.resolve()
        temporary = target.with_name(f".{os.urandom(6).hex()}.part")
        try:
            temporary.touch(exist_ok=False)
            yield temporary
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError._of("E802", f"cannot write `{path}`: {error.strerror or error}") from None


def write(path: StrPath, content: str | bytes) -> None:
    """Replace a file in one step. Text is written as UTF-8."""
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
