"""What the equations and the transitions share: the model as shown, its SymPy form and its events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from compartc._document.blocks import Block, Paragraph, Table
from compartc._document.result import Result
from compartc._front.phrases import Phrases
from compartc._model.expression import Expr
from compartc._model.passes.expand import expand
from compartc._model.passes.stages import stage_names, unstage
from compartc._model.system import System
from compartc._model.walk import event_formulas
from compartc._views.lets import where_blocks

if TYPE_CHECKING:
    from compartc._algebra.symbols import Translation


@dataclass(frozen=True, eq=False)
class View(Result):
    _system: System
    _expanded: bool = False

    @cached_property
    def _shown(self) -> System:
        return self._scalars if self._expanded else unstage(self._system)

    @cached_property
    def _scalars(self) -> System:
        return expand(self._system)

    @cached_property
    def _translation(self) -> Translation:
        """Symbols are plain from the start: SymPy's search for signs takes exponential time in a nested fraction."""
        from compartc._algebra.symbols import Symbols, plain

        system, symbols = self._scalars, Symbols(self._scalars)
        known = [symbols.time, *(symbols[family.name] for family in (*system.compartments, *system.parameters))]
        return symbols.at({symbol.name: plain(symbol) for symbol in known})

    def _symbolic(self, formula: Expr) -> Any:
        return self._translation.formula(formula)

    def __reduce__(self) -> tuple[type[View], tuple[System, bool]]:
        # The cached SymPy functions of data series cannot be pickled.
        return type(self), (self._system, self._expanded)

    def _events(self) -> dict[str, str]:
        """Each event's statement, as a spec would write it."""
        phrases = Phrases(self._system, str)
        return {event.name: phrases.event(event) for event in self._system.events}

    def _closing_blocks(self, formulas: Sequence[Expr]) -> list[Block]:
        """The `let`s that `formulas` read, and then what formulas cannot show."""
        blocks = where_blocks(self._shown, formulas)
        for name, stages in stage_names(self._system).items():
            if len(stages) > 1:
                blocks.append(Paragraph(f"`{name}` is the total of its stages, `{stages[0]}` to `{stages[-1]}`."))
            else:
                blocks.append(Paragraph(f"`{name}` has one stage, `{stages[0]}`."))
        if not self._system.events:
            return blocks
        blocks.append(Table(["events"], [[f"`{statement}`"] for statement in self._events().values()]))
        read = [formula for event in self._system.events for formula in event_formulas(event)]
        return blocks + where_blocks(self._system, read)
