"""The result of `Model.bifurcation`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from compartc._base.errors import listing
from compartc._base.files import StrPath
from compartc._document.blocks import Block, Cell, Heading, Note, Paragraph, Table
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.expression import Floats

if TYPE_CHECKING:
    from compartc._plots.figure import Figure

_STABILITY = {True: "stable", False: "unstable"}


@dataclass(frozen=True)
class BifurcationPoint:
    """A value `at` of the parameter at which equilibria meet or their stability changes.

    `values` is the equilibrium there, and `r0` the reproduction number, if it is defined. At a transcritical point
    the compartments `invading` begin to grow from a trace. Its `direction` is `backward` if the crossing branch lies
    on the side where they cannot, which is where the centre-manifold coefficient `a` is positive, and None if `a`
    is 0. `b` is the derivative of their growth rate by the parameter. A Hopf point has the `period` of its cycles.
    """

    kind: Literal["transcritical", "fold", "hopf"]
    at: float
    values: Mapping[str, float]
    r0: float | None
    direction: Literal["forward", "backward"] | None = None
    a: float | None = None
    b: float | None = None
    invading: tuple[str, ...] = ()
    period: float | None = None


@dataclass(frozen=True)
class Branch:
    """A curve of equilibria, in the order in which it was followed.

    `at` has the parameter's values, `values` those of each compartment, and `measured` those of the plotted
    quantity. `stable` is None at a bifurcation. `r0` is there if the diagram is against R0.
    """

    kind: Literal["disease-free", "endemic"] | None
    at: Floats = field(compare=False)
    values: Mapping[str, Floats] = field(compare=False)
    measured: Floats = field(compare=False)
    stable: tuple[bool | None, ...]
    r0: Floats | None = field(compare=False)

    def _stretches(self) -> Iterator[tuple[slice, bool | None]]:
        """Yield the parts between bifurcations, each with its stability. Neighbours share their end points."""
        first, own = 0, self.stable[0]
        for k, stable in enumerate(self.stable[1:], 1):
            if stable is None or k == len(self.stable) - 1 or own not in (None, stable):
                if (own := stable if own is None else own) is not None:
                    yield slice(first, k + 1), own
                first = k
            own = stable


@dataclass(frozen=True)
class Bifurcation(Result):
    """The branches of equilibria as `parameter` goes through `range`, and the bifurcations on them.

    `of` names the plotted quantity. `complete` is False if a branch was lost or could not be followed, and `notes`
    then says where. If `proportions` is true, the values are shares of a population that grows or shrinks.
    """

    parameter: str
    range: tuple[float, float]
    of: str
    branches: tuple[Branch, ...]
    points: tuple[BifurcationPoint, ...]
    complete: bool
    proportions: bool
    notes: tuple[str, ...]
    # The name of the reproduction number, and the plotted quantity at each of `points`.
    _number: str
    _measured: tuple[float, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "range": list(self.range),
            "of": self.of,
            "branches": [_branch_document(branch) for branch in self.branches],
            "points": [asdict(point) | {"invading": list(point.invading)} for point in self.points],
            "complete": self.complete,
            "proportions": self.proportions,
            "notes": list(self.notes),
        }

    def plot(self, path: StrPath | None = None) -> Figure:
        """Draw the bifurcation diagram, and save it if `path` is given."""
        from compartc._analysis.bifurcation.plotting import plot

        return plot(self, path)

    def _blocks(self) -> list[Block]:
        low, high = map(digits, self.range)
        count = {0: "is no bifurcation", 1: "is one bifurcation"}.get(
            len(self.points), f"are {len(self.points)} bifurcations"
        )
        where = "on the branches that were followed" if not self.complete else ""
        blocks: list[Block] = [
            Paragraph(f"For `{self.parameter}` from {low} to {high} there {count} {where}".strip() + ".")
        ]
        if self.points:
            rows: list[list[Cell]] = [
                [point.kind.replace("hopf", "Hopf"), point.at, point.r0, value, _remark(point)]
                for point, value in zip(self.points, self._measured, strict=True)
            ]
            blocks.append(Table(["kind", f"`{self.parameter}`", f"`{self._number}`", self.of, "remark"], rows))
        blocks += map(Note, self.notes)
        if self.branches:
            blocks += [Heading("Branches"), self._branch_table()]
        return blocks

    def _branch_table(self) -> Table:
        rows: list[list[Cell]] = []
        for number, branch in enumerate(self.branches, 1):
            held = [name for name, values in branch.values.items() if values.any()]
            shown = ", ".join(held[:5]) + ", ..." * (len(held) > 5) or "none"
            for k, (part, stable) in enumerate(branch._stretches()):
                start: list[Cell] = (
                    [number, branch.kind, "all" if len(held) == len(branch.values) else shown] if k == 0 else [None] * 3
                )
                rows.append([*start, float(branch.at[part][0]), float(branch.at[part][-1]), _STABILITY[bool(stable)]])
        return Table(["branch", "kind", "occupied", "from", "to", "stability"], rows)

    def _csv_blocks(self) -> list[Block]:
        names = list(self.branches[0].values) if self.branches else []
        numbers = [self._number] * any(branch.r0 is not None for branch in self.branches)
        rows: list[list[Cell]] = []
        for number, branch in enumerate(self.branches, 1):
            columns = [branch.at, *([] if branch.r0 is None else [branch.r0]), *branch.values.values()]
            rows += [
                [number, branch.kind, stable, *(float(c[k]) for c in columns)] for k, stable in enumerate(branch.stable)
            ]
        return [Table(["branch", "kind", "stable", self.parameter, *numbers, *names], rows)]


def _branch_document(branch: Branch) -> dict[str, Any]:
    return {
        "kind": branch.kind,
        "at": branch.at.tolist(),
        "values": {name: values.tolist() for name, values in branch.values.items()},
        "measured": branch.measured.tolist(),
        "stable": list(branch.stable),
        "r0": None if branch.r0 is None else branch.r0.tolist(),
    }


def _remark(point: BifurcationPoint) -> str | None:
    if point.period is not None:
        return f"period {digits(point.period)}"
    if point.a is None or point.b is None:
        return None
    who = "" if point.r0 is not None and abs(point.r0 - 1) < 1e-6 else f" for {listing(point.invading, most=2)}"
    return f"{point.direction or 'degenerate'}{who}: a = {digits(point.a)}, b = {digits(point.b)}"
