"""The entry points of the front end, for a spec's text or file and for formulas that are given later."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

from compartc._base.errors import Diagnostic, Source, SpecError, suggestion
from compartc._base.files import StrPath, shipped
from compartc._base.limits import SPEC_BYTES
from compartc._front.checking.checker import check, check_formula
from compartc._front.checking.data import data_path
from compartc._front.decoding import decode, read_bytes, too_long, unix_lines
from compartc._front.syntax.tokens import statements
from compartc._model.elements import split_element
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.rewriting import Role
from compartc._model.settings import settable
from compartc._model.system import Compartment, Parameter, System


def shipped_specs() -> dict[str, Path]:
    """Return the file of each spec that comes with compartc, by its name."""
    return {path.stem: path for path in sorted(shipped("specs").glob("*.cmp"))}


def locate(model: StrPath) -> Path:
    """Return the file for a path or for the name of a shipped spec. An existing file comes first."""
    path = Path(model)
    try:
        if path.exists() and not path.is_dir():
            return path
        nearby = [str(other) for other in path.parent.glob("*.cmp")]
    except (OSError, ValueError):
        nearby = []
    specs = shipped_specs()
    if str(model) in specs:
        return specs[str(model)]
    close = suggestion(str(model), [*nearby, *specs])
    hint = close if close and close.startswith("did you") else "`compartc list` shows the shipped specs"
    raise SpecError._of("E120", f"`{model}` is neither a file nor a shipped spec", hint=hint)


def read_spec(data: bytes, path: Path) -> System:
    """Decode and check the spec whose bytes were read from `path`."""
    if len(data) > SPEC_BYTES:
        raise too_long(str(path), SPEC_BYTES)
    warnings: list[Diagnostic] = []
    text = decode(data, str(path), warnings)
    return check(Source(str(path), text), path.absolute().parent, warnings)


def parse_spec(text: str, name: str = "<model>", folder: Path | None = None) -> System:
    """Check a spec that is given as text. Its data paths are relative to `folder`, or to the working directory."""
    if len(text) > SPEC_BYTES:
        raise too_long(name, SPEC_BYTES)
    return check(Source(name, unix_lines(text)), (folder or Path()).absolute())


def inputs(path: Path) -> list[Path]:
    """Return a spec's file and the tables that it names, even if the spec has errors."""
    try:
        text = decode(read_bytes(path, SPEC_BYTES), str(path), [])
    except SpecError:
        return [path]
    calls = (pair for statement in statements(Source("", text)) for pair in pairwise(statement))
    return [
        path,
        *(data_path(path.parent, b.text) for a, b in calls if (a.kind, b.kind) == ("LPAR", "STRING")),
    ]


def formula(system: System, text: str, origin: str = "<formula>") -> Expr:
    """Check a formula of anything in the model, such as a stopping condition. `origin` names it in errors."""
    return check_formula(system, Source(origin, unix_lines(text)), "output", Domain())


def parsed_values(
    system: System, values: Mapping[str, object], kind: type[Parameter | Compartment]
) -> dict[str, object]:
    """Return `values` with each text parsed as in a spec: as a formula, a list or a call of `read`."""
    parsed = dict(values)
    for element, value in values.items():
        if isinstance(value, str):
            name, labels = split_element(element)
            family, source = settable(system, name, kind), Source(f"<{element}>", unix_lines(value))
            role: Role = "setting" if kind is Parameter else "initial"
            parsed[element] = check_formula(
                system, source, role, Domain() if labels else family.domain, Ref(family.name)
            )
    return parsed
