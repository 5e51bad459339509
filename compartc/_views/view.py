"""The base class of the equations and the transitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from compartc._document.blocks import Block, Paragraph, Table
from compartc._document.result import Result
from compartc._front.statement_printer import StatementPrinter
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
    """A model for display. With `_expanded`, strata are written out as scalars; stages always are."""

    _system: System
    _expanded: bool = False

    @cached_property
    def _displayed(self) -> System:
        return self._expanded_system if self._expanded else unstage(self._system)

    @cached_property
    def _expanded_system(self) -> System:
        return expand(self._system)

    @cached_property
    def _translation(self) -> Translation:
        """Return the translator to SymPy, whose symbols carry no assumptions about their signs.

        With such assumptions, SymPy takes exponential time to deduce the sign of a nested fraction.
        """
        from compartc._algebra.symbols import Symbols, plain

        system, symbols = self._expanded_system, Symbols(self._expanded_system)
        known = [symbols.time, *(symbols[family.name] for family in (*system.compartments, *system.parameters))]
        return symbols.at({symbol.name: plain(symbol) for symbol in known})

    def _symbolic(self, formula: Expr) -> Any:
        return self._translation.formula(formula)

    def __reduce__(self) -> tuple[type[View], tuple[System, bool]]:
        # The cached SymPy functions of data series cannot be pickled.
        return type(self), (self._system, self._expanded)

    def _events(self) -> dict[str, str]:
        """Return each event's statement, as a spec would write it."""
        printer = StatementPrinter(self._system, str)
        return {event.name: printer.event(event) for event in self._system.events}

    def _footnotes(self, formulas: Sequence[Expr]) -> list[Block]:
        """Return the closing blocks: the `let`s that `formulas` read, the stages and the events."""
        blocks = where_blocks(self._displayed, formulas)
        for name, stages in stage_names(self._system).items():
            if len(stages) > 1:
                blocks.append(Paragraph(f"`{name}` is the total of its stages, `{stages[0]}` to `{stages[-1]}`."))
            else:
                blocks.append(Paragraph(f"`{name}` has one stage, `{stages[0]}`."))
        printer = StatementPrinter(self._system, str)
        for noise in self._system.noises:
            meaning = f"gamma white noise with sd `{printer.formula(noise.sd)}`"
            blocks.append(Paragraph(f"`{noise.name}` is its mean of 1 here. In tau-leaping it is {meaning}."))
        if not self._system.events:
            return blocks
        blocks.append(Table(["events"], [[f"`{statement}`"] for statement in self._events().values()]))
        read = [formula for event in self._system.events for formula in event_formulas(event)]
        return blocks + where_blocks(self._system, read)
