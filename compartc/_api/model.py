"""The public `Model` class, and the functions that load one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._api.comparison import ComparisonMethods
from compartc._api.exports import ExportMethods
from compartc._api.fitting import FittingMethods
from compartc._api.outcomes import OutcomeMethods
from compartc._api.simulation import SimulationMethods
from compartc._api.thresholds import ThresholdMethods
from compartc._api.views import ViewMethods
from compartc._base.errors import Diagnostic, UsageError, warn
from compartc._base.files import StrPath
from compartc._base.limits import TABLE_BYTES
from compartc._dynamics.start import starting_state
from compartc._front import loading
from compartc._front.decoding import is_xml, read_bytes
from compartc._model import restart, settings
from compartc._model.elements import state_names
from compartc._model.expression import Floats
from compartc._model.headings import settable_headings
from compartc._model.passes.stages import unstage
from compartc._model.system import Compartment, Parameter, System
from compartc._model.values import parameter_values

if TYPE_CHECKING:
    from compartc._analysis.equilibria.result import Equilibrium


class Model(
    ViewMethods, ThresholdMethods, OutcomeMethods, SimulationMethods, FittingMethods, ComparisonMethods, ExportMethods
):
    """A checked compartmental model, from `load` or `loads`. It never changes: `with_...` make copies."""

    @property
    def name(self) -> str:
        return self._system.name

    @property
    def description(self) -> str:
        return self._system.description

    @property
    def compartments(self) -> tuple[str, ...]:
        """The elements of the state vector, in the order of `initial_state()` and `rhs()`."""
        return tuple(state_names(unstage(self._system)))

    @property
    def parameters(self) -> dict[str, float | Floats | None]:
        """The value of each parameter: a float, an array for a family, or None if it has none."""
        values = parameter_values(self._system)
        known = {name: np.array(value) if value.ndim else float(value) for name, value in values.items()}
        return {parameter.name: known.get(parameter.name) for parameter in self._system.parameters}

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(scenario.name for scenario in self._system.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What `compartc check` warns of."""
        return self._system.warnings

    def initial_state(self) -> Floats:
        """The state at the model's start time, in the order of `compartments`."""
        return starting_state(self._system, parameter_values(self._system)).copy()

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with other values of parameters. Those that are formulas of them follow.

        A value is a number, or a formula as text. A family also takes an array or a mapping by label,
        and a key such as "pop[adult]" sets one element. `values` may be a row of a data frame. A formula
        that reads its own parameter, such as beta="beta / 2", also applies to sampled and swept values.
        """
        given = _as_dict(values)
        if _is_pandas(values):
            given = {name: given[name] for name in settable_headings(self._system, given, "the row")}
        given = loading.parsed_values(self._system, given | named, Parameter)
        return Model(settings.with_values(self._system, given))

    def with_init(self, values: Mapping[str, Any] | Equilibrium | None = None, /, **named: Any) -> Model:
        """A copy with other initial values of compartments, given as for `with_values`.

        `values` may also be an `Equilibrium`, which brings its stages, or a row of a result's data frame.
        Keywords are then applied on top of that state, as in `with_init(equilibrium, I=1)`.
        """
        system = self._system
        given = self._equilibrium_state(values) if _is_equilibrium(values) else _as_dict(values)
        if system.starts_at_equilibrium and (given or named):
            system = _without_equilibrium(system, _is_equilibrium(values) or restart.is_result_row(system, given))
        if _is_equilibrium(values):
            system, given = settings.with_init(system, restart.computed_state(system, given, complete=True)), {}
        elif _is_pandas(values) or restart.is_result_row(system, given):
            state = loading.parsed_values(system, restart.row_state(system, given), Compartment)
            system, given = settings.with_init(system, state), {}
        elif restart.looks_computed(system, given | named):
            restart.warn_of_lost_stages(system, given | named)
        return Model(settings.with_init(system, loading.parsed_values(system, given | named, Compartment)))

    def _equilibrium_state(self, equilibrium: Any) -> dict[str, Any]:
        """Return the number in each compartment and stage. Proportions are scaled to the initial population."""
        if equilibrium.values is None:
            hint = "give every parameter a value, and choose an equilibrium that exists at those values"
            raise UsageError._of("E805", "this equilibrium has formulas but no numbers to start from", hint=hint)
        scale = float(self.initial_state().sum()) if equilibrium.proportions else 1.0
        return {name: scale * value for name, value in {**equilibrium.values, **equilibrium.stages}.items()}

    def with_scenario(self, name: str) -> Model:
        """A copy with the values of one of the spec's scenarios."""
        return Model(settings.with_scenario(self._system, name))

    def with_infected(self, *compartments: str | Iterable[str]) -> Model:
        """A copy in which these compartments carry infection, which an SBML file does not say."""
        listed = (name for given in compartments for name in ([given] if isinstance(given, str) else given))
        return Model(settings.with_infected(self._system, listed))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._system == other._system

    def __hash__(self) -> int:
        return hash(self._system)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self._system.state_size} compartments, {len(self._system.flows)} flows>"


def _without_equilibrium(system: System, is_whole_state: bool) -> System:
    """Let a whole state replace `init at equilibrium`, and warn that single values do not."""
    if is_whole_state:
        return replace(system, starts_at_equilibrium=False)
    message = "the model starts at an equilibrium, so a new initial value changes only the conserved totals"
    warn("W453", message, hint="to disturb the equilibrium, add an event such as `event seed at 0: I = I + 10`")
    return system


def _is_equilibrium(values: object) -> bool:
    # Importing the class would load SymPy for every caller.
    return hasattr(type(values), "characteristic_polynomial")


def _is_pandas(values: object) -> bool:
    return hasattr(values, "iloc")


def _as_dict(values: Any) -> dict[str, Any]:
    """Return a mapping, a pandas Series or a data frame of one row as a dict with text keys."""
    if _is_pandas(values) and values.ndim == 2:
        if len(values) != 1:
            hint = "pick one, as in `frame.iloc[-1]`; to run each row, pass the frame to `simulate` as `samples`"
            raise UsageError._of("E805", f"the data frame has {len(values):,} rows, but one is expected", hint=hint)
        values = values.iloc[0]
    if values is None:
        return {}
    if not hasattr(values, "items"):
        message = f"a mapping from names to values is expected, not this {type(values).__name__}"
        raise UsageError._of("E805", message, hint='write it as in {"beta": 0.3}, or pick one item of a list')
    given = {str(name): value for name, value in values.items()}
    if len(given) < len(values):
        raise UsageError._of("E805", "the same name is given twice")
    return given


def load(model: StrPath, *, infected: Iterable[str] | None = None) -> Model:
    """Read a `.cmp` or SBML file, or a shipped spec by its name. `infected` is as `Model.with_infected`."""
    path = loading.locate(model)
    data = read_bytes(path, TABLE_BYTES)
    loaded = Model(_read_sbml(data, str(path)) if is_xml(data) else loading.read_spec(data, path))
    return loaded if infected is None else loaded.with_infected(infected)


def loads(text: str, *, folder: StrPath | None = None) -> Model:
    """Read a spec or SBML from a string. Data paths are relative to `folder`, or the working directory."""
    if is_xml(data := text.encode(errors="replace")):
        return Model(_read_sbml(data, "<model>"))
    return Model(loading.parse_spec(text, folder=Path(folder or "")))


def _read_sbml(data: bytes, name: str) -> System:
    from compartc._sbml.reading import read_sbml

    return read_sbml(data, name)
