"""Defines the records of a checked model. Strata stay as families here; `passes.expand` writes them out."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from compartc._base.errors import Diagnostic, Span
from compartc._model.expression import ONE, Domain, Expr, Ref, canonical
from compartc._model.memo import Memo
from compartc._model.units import Unit


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """Anything that a spec declares, with its description and its place in the source."""

    description: str = ""
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Index(Declaration):
    """A set of strata, such as age groups, with a label for each."""

    name: str
    labels: tuple[str, ...]
    # The number of the first label. Labels that are consecutive whole numbers count as themselves.
    first: int = 0

    @cached_property
    def is_numeric(self) -> bool:
        return all(label == str(number) for number, label in enumerate(self.labels, self.first))

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each label, by its canonical spelling."""
        return {canonical(label): position for position, label in enumerate(self.labels)}


@dataclass(frozen=True)
class Family(Declaration):
    """A named scalar or array. Its domain has no condition, and has no bindings if it is a scalar."""

    name: str
    domain: Domain

    @property
    def indices(self) -> tuple[str, ...]:
        return tuple(binding.index for binding in self.domain.bindings)


@dataclass(frozen=True)
class Compartment(Family):
    """A part of the state, such as the number who are susceptible."""

    # Whether it was declared `in [-inf, inf]`, which makes it a quantity that may be negative and not a count.
    signed: bool = False


@dataclass(frozen=True, kw_only=True)
class Stage(Compartment):
    """One stage of the stay in `compartment`, such as `E_2`.

    Formulas may read it, and assignments and moves may change it. It is in `System.family`, but not in
    `System.compartments` or `System.slots`: only `unstage` gives it a place in the state vector.
    """

    compartment: str


@dataclass(frozen=True)
class Parameter(Family):
    """A value that is known before a run.

    `value` reads parameters only, and is None if the parameter has no value yet. A bound is None if there is none.
    """

    value: Expr | None = None
    lower: Fraction | None = Fraction(0)
    upper: Fraction | None = None
    # The settings that led to `value`, in order, and the value before them. See `baselines.py`.
    settings: tuple[Assignment, ...] = field(default=(), compare=False, repr=False)
    before_settings: Expr | None = field(default=None, compare=False, repr=False)
    # The unit that the spec declared. The value and the bounds have been converted to the model's unit of time.
    unit: Unit | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Formula(Family):
    """A `let` or an output."""

    value: Expr


@dataclass(frozen=True)
class Noise(Family):
    """Gamma white noise with mean 1 and the intensity `sd`, which is independent for each member.

    The model also has a `let` of the same name with the value 1. Only tau-leaping replaces that by a draw.
    """

    sd: Expr


class Distribution(NamedTuple):
    """A distribution that `distributions.DISTRIBUTIONS` describes, with a formula for each of its arguments."""

    name: str
    arguments: tuple[Expr, ...]


@dataclass(frozen=True)
class Observation(Family):
    """How a column of data arises from the model. Its arguments are as an output's, but its name is not in `family`."""

    distribution: Distribution


@dataclass(frozen=True)
class Prior(Declaration):
    """The prior distribution of the parameter `target`, for each member of `domain`. It reads parameters only."""

    domain: Domain
    target: Ref
    distribution: Distribution


class Term(NamedTuple):
    """One term of a flow's side: `count` individuals of `compartment`."""

    count: Fraction  # type: ignore[assignment]
    compartment: Ref


class Stay(NamedTuple):
    """An Erlang-distributed time in a compartment, written `after mean in stages stages`.

    For a branch, `share` is the fraction of those who leave that it takes.
    """

    mean: Expr
    stages: int
    share: Expr = ONE


@dataclass(frozen=True)
class Flow(Declaration):
    """A transition that takes its `sources` and gives its `targets`, for each member of `domain`.

    `rate` is the total rate, so it includes the source as a factor where the spec says `per capita`. `name` is
    unique. `group` is the name that the spec gave (`death` for `death.S`), or None if the name was generated.

    A flow with a `stay` has one source, and the rate that a stay of one stage would have. `stages.unstage` replaces
    it with a chain of flows.
    """

    name: str
    domain: Domain
    sources: tuple[Term, ...]
    targets: tuple[Term, ...]
    rate: Expr
    group: str | None = None
    per_capita: Expr | None = None
    stay: Stay | None = None
    # The name of the `Fork` that this flow is a branch of. Its share is already a factor of `rate`.
    fork: str | None = None


@dataclass(frozen=True)
class Fork(Declaration):
    """A flow that divides into branches, as the spec wrote it. The branches are flows of their own.

    `shares` has one formula for each branch but an `otherwise`. `rate` is that of all the branches together,
    for each member of the source if `is_per_capita`.
    """

    name: str
    domain: Domain
    shares: tuple[Expr, ...]
    has_rest: bool
    rate: Expr
    is_per_capita: bool


@dataclass(frozen=True)
class UserFunction(Declaration):
    """A `function` of the spec. Its calls are already written out; it is kept for formulas that are given later."""

    name: str
    arguments: tuple[str, ...]
    body: Expr


@dataclass(frozen=True)
class Assignment(Declaration):
    """Sets `target` to `value`, for each member of `domain`."""

    domain: Domain
    target: Ref
    value: Expr
    # Whether a scenario or a caller applied it to the model, as opposed to the spec declaring it.
    is_setting: bool = field(default=False, compare=False, repr=False, kw_only=True)
    # As in `Move`.
    continues: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Move(Declaration):
    """Moves `amount` from `source` to `target`, for each member of `domain`."""

    domain: Domain
    amount: Expr
    source: Ref
    target: Ref
    # Whether `unstage` made this and the action before it from one action, for consecutive stages.
    continues: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class TangentMove(Move):
    """The derivative of a move, which it `continues`. It empties its source whenever that move does."""


Action = Assignment | Move


def stage_runs(actions: Iterable[Action]) -> list[list[Action]]:
    """Split `actions` into runs that were each one action of the spec, before its stages were written out."""
    runs: list[list[Action]] = []
    for action in actions:
        runs += [] if action.continues else [[]]
        runs[-1].append(action)
    return runs


@dataclass(frozen=True)
class At:
    """A trigger that fires at each of `times`, which are formulas of parameters that no event sets."""

    times: tuple[Expr, ...]


@dataclass(frozen=True)
class Every:
    """A trigger that fires at `start`, `start + period` and so on, up to and including `end`. All are as in `At`."""

    period: Expr
    start: Expr
    end: Expr | None


@dataclass(frozen=True)
class When:
    """A trigger that fires each time `condition` turns true, and with `at_start` also if it holds at the start."""

    condition: Expr
    at_start: bool = True
    # Whether only other events make it true, so that it may fire twice in almost no time.
    follows_others: bool = field(default=False, compare=False, repr=False)


@dataclass(frozen=True)
class Event(Declaration):
    """A sudden change. Its actions all read the state before the event, and are then applied in order.

    Events at one time fire in the order of the spec, and each sees the state that the last one left. Only an event
    with a `When` has a domain, and each member then has its own trigger. A timed family is one event whose actions
    carry the domain.
    """

    name: str
    domain: Domain
    trigger: At | Every | When
    actions: tuple[Action, ...]


@dataclass(frozen=True)
class Scenario(Declaration):
    """A named set of new values for parameters and initial compartments."""

    name: str
    assignments: tuple[Assignment, ...]


@dataclass(frozen=True)
class Reproduction(Declaration):
    """A reproduction number that counts what `flows` bring into `compartments`. Both name whole families."""

    name: str
    compartments: tuple[str, ...]
    flows: tuple[str, ...]


def name_stages(counts: Mapping[str, int], declared: Container[str]) -> dict[str, tuple[str, ...]]:
    """Name the stages of each compartment in `counts`, which gives their number.

    They are `E_1`, `E_2` and so on. If one of those names is `declared`, it keeps its meaning and the stages
    are `E_stage1`, `E_stage2` and so on.
    """
    stages: dict[str, tuple[str, ...]] = {}
    taken: set[str] = set()
    for compartment, count in counts.items():
        numbers, stem = range(1, count + 1), f"{compartment}_"
        while any(f"{stem}{number}" in declared or f"{stem}{number}" in taken for number in numbers):
            stem += "stage"
        stages[compartment] = tuple(f"{stem}{number}" for number in numbers)
        taken.update(stages[compartment])
    return stages


@dataclass(frozen=True)
class System(Declaration):
    """A checked model. Parameters, `let`s and outputs come after those that they read."""

    name: str
    compartments: tuple[Compartment, ...]
    flows: tuple[Flow, ...]
    time_unit: str | None = None
    # The ISO date of t = 0.
    start_date: str | None = None
    # The time at which runs begin, which `time year from 1950` sets.
    start_time: Fraction = Fraction(0)
    indices: tuple[Index, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    lets: tuple[Formula, ...] = ()
    outputs: tuple[Formula, ...] = ()
    # The initial values are applied in order, so a later one wins. They read parameters only.
    initial: tuple[Assignment, ...] = ()
    # Whether runs start at the equilibrium that has the conserved totals of `initial`.
    starts_at_equilibrium: bool = False
    infected: tuple[str, ...] = ()
    # The part of the disease-free state that the spec states itself, in the same form as `initial`.
    disease_free: tuple[Assignment, ...] = ()
    reproductions: tuple[Reproduction, ...] = ()
    events: tuple[Event, ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    forks: tuple[Fork, ...] = ()
    noises: tuple[Noise, ...] = ()
    observations: tuple[Observation, ...] = ()
    priors: tuple[Prior, ...] = ()
    functions: tuple[UserFunction, ...] = field(default=(), compare=False, repr=False)
    # The folder that the paths of tables and series are relative to.
    folder: str = field(default=".", compare=False, repr=False)
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False, repr=False)
    # `dataclasses.replace` starts a new memo; `revalued` keeps it.
    memo: Memo = field(default_factory=Memo, init=False, compare=False, repr=False)

    @cached_property
    def index(self) -> dict[str, Index]:
        return {index.name: index for index in self.indices}

    @cached_property
    def family(self) -> dict[str, Family]:
        """Compartments, parameters, `let`s, outputs and stages, which share one namespace."""
        family = self._declared()
        for whole in self.compartments:
            for name in self.stages.get(whole.name, ()):
                family[name] = Stage(
                    name,
                    whole.domain,
                    whole.signed,
                    compartment=whole.name,
                    description=whole.description,
                    span=whole.span,
                )
        return family

    @cached_property
    def stages(self) -> dict[str, tuple[str, ...]]:
        """The names of the stages of each compartment that has a stay."""
        counts: dict[str, int] = {}
        for flow in self.flows:
            if flow.stay:
                counts.setdefault(flow.sources[0].compartment.name, flow.stay.stages)
        return name_stages(counts, self._declared()) if counts else {}

    def stage_names(self, compartment: str) -> tuple[str, ...]:
        """The compartments that `unstage` puts in the place of this one: its stages, or itself if it has none."""
        return self.stages.get(compartment, (compartment,))

    def compartment_of(self, name: str) -> str:
        """The compartment that the stage `name` belongs to. Any other name is returned as it is."""
        family = self.family.get(name)
        return family.compartment if isinstance(family, Stage) else name

    def _declared(self) -> dict[str, Family]:
        return {f.name: f for f in (*self.compartments, *self.parameters, *self.lets, *self.outputs)}

    @cached_property
    def flow(self) -> dict[str, Flow]:
        return {flow.name: flow for flow in self.flows}

    @cached_property
    def slots(self) -> dict[str, slice]:
        """The slice of the state vector that each compartment has, in the spec's order, with the last index fastest."""
        slots, first = {}, 0
        for compartment in self.compartments:
            slots[compartment.name] = slice(first, first := first + self.size(compartment.domain))
        return slots

    @property
    def state_size(self) -> int:
        return int(self.slots[self.compartments[-1].name].stop) if self.compartments else 0

    def revalued(self, parameters: tuple[Parameter, ...], initial: tuple[Assignment, ...]) -> System:
        """Return a copy with other values and the same structure, which shares the memo.

        It bypasses `dataclasses.replace`, because loops over `with_values` would spend most of their time there.
        """
        copy = object.__new__(System)
        vars(copy).update(vars(self), parameters=parameters, initial=initial)
        vars(copy)["family"] = self.family | {parameter.name: parameter for parameter in parameters}
        return copy

    def shape(self, domain: Domain) -> tuple[int, ...]:
        """Return the number of labels along each index of `domain`."""
        return tuple(len(self.index[binding.index].labels) for binding in domain.bindings)

    def size(self, domain: Domain) -> int:
        """Return the number of members of `domain`, including those that its condition excludes."""
        return math.prod(self.shape(domain))

    def labels(self, domain: Domain, positions: Iterable[int]) -> tuple[str, ...]:
        """Return the labels of the member of `domain` at `positions`."""
        pairs = zip(domain.bindings, positions, strict=True)
        return tuple(self.index[binding.index].labels[position] for binding, position in pairs)
