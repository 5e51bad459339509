"""Makes copies of a model with other values, from settings, initial values and scenarios."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral, Real

import numpy as np

from compartc._base.errors import Diagnostic, Span, SpecError, UsageError, issue_warning, suggestion
from compartc._model import expression as ex
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript
from compartc._model.lists import from_items
from compartc._model.ordering import topological_order
from compartc._model.system import Assignment, Compartment, Family, Parameter, Stage, System
from compartc._model.units import model_unit
from compartc._model.values import initial_state, parameter_values
from compartc._model.walk import (
    conjunction,
    free_variables,
    inline_formulas,
    map_children,
    names,
    nodes,
    own_subscripts,
    substitute_variables,
)


def with_values(system: System, values: Mapping[str, object]) -> System:
    """Set parameters, or elements of them, to numbers, arrays, mappings by label or formulas."""
    given = [make_assignment(system, name, value, Parameter) for name, value in values.items()]
    for assignment in given:
        if (found := unit_warning(system, assignment.target.name, assignment.value)) is not None:
            issue_warning(found)
    return with_assignments(system, given, record=True)


def unit_warning(system: System, name: str, value: Expr = ex.ONE, span: Span | None = None) -> Diagnostic | None:
    """Return a warning if `value` is bare numbers for a parameter whose declared unit is not the model's."""
    parameter = system.family[name]
    if not (isinstance(parameter, Parameter) and parameter.unit and parameter.unit.scale != 1) or value == ex.ZERO:
        return None
    if any(isinstance(node, Ref) or getattr(node, "unit", None) for node in nodes(value)):
        return None
    own, declared = model_unit(parameter.unit.dimension, system.time_unit).text(), parameter.unit.text()
    message = f"`{name}` is declared with the unit `{declared}`, but a bare number for it has the unit `{own}`"
    return Diagnostic("W141", message, span, f"give the unit too, as in `{name}=2 {declared}`, where that is possible")


def with_init(system: System, values: Mapping[str, object]) -> System:
    """Set initial values of compartments or stages, given as for `with_values`."""
    settings = (make_assignment(system, name, value, Compartment) for name, value in values.items())
    return with_assignments(system, totals_first(system, settings), record=True)


def totals_first(system: System, assignments: Iterable[Assignment]) -> list[Assignment]:
    """Order values that are given together so that stages come last, because a total would cancel them."""
    return sorted(assignments, key=lambda given: isinstance(system.family[given.target.name], Stage))


def with_scenario(system: System, name: str) -> System:
    """Apply the assignments of one of the spec's scenarios."""
    scenarios = {scenario.name: scenario for scenario in system.scenarios}
    if name not in scenarios:
        hint = suggestion(name, scenarios) if scenarios else "this model has no scenarios"
        raise UsageError._of("E804", f"there is no scenario `{name}`", hint=hint)
    return with_assignments(system, scenarios[name].assignments, record=True)


def with_infected(system: System, compartments: Iterable[str]) -> System:
    """Replace the `infected` list."""
    chosen = tuple(dict.fromkeys(settable(system, name, Compartment).name for name in compartments))
    for name in chosen:
        if (whole := system.compartment_of(name)) != name:
            raise UsageError._of(
                "E804", f"`{name}` is a stage, but whole compartments are infected", hint=f"name `{whole}`"
            )
    return replace(system, infected=chosen)


def settable(system: System, name: str, kind: type[Parameter | Compartment]) -> Family:
    """Return the parameter or compartment that a caller named, or raise an error that says what the name is instead."""
    family = system.family.get(name) or system.family.get(ex.canonical(name))
    if isinstance(family, kind):
        return family
    noun = "parameter" if kind is Parameter else "compartment"
    hint = suggestion(name, (f.name for f in system.family.values() if isinstance(f, kind)))
    if isinstance(family, Compartment):
        hint = f"`{name}` is a compartment: use --init, or with_init"
    elif isinstance(family, Parameter):
        hint = f"`{name}` is a parameter: use --set, or with_values"
    elif family:
        hint = f"`{name}` is a formula, which cannot be set; declare it with `param` to make it a parameter"
    raise UsageError._of("E804", f"there is no {noun} `{name}`", hint=hint)


def make_assignment(system: System, element: str, value: object, kind: type[Parameter | Compartment]) -> Assignment:
    """Return the assignment for `--set element=value` or `--init element=value`."""
    name, labels = split_element(element)
    family = settable(system, name, kind)
    if labels:
        fixed = tuple(Subscript(None, position) for position in element_positions(system, family.name, labels))
        return Assignment(Domain(), Ref(family.name, fixed), _value_formula(system, element, value, Domain()))
    formula = _value_formula(system, name, value, family.domain)
    if kind is Compartment and family.indices and not free_variables(formula) and formula != ex.ZERO:
        first = element_name(name, system.labels(family.domain, [0] * len(family.indices)))
        hint = f"name an element, such as `{first}`, or give a list with a value for each"
        raise UsageError._of("E805", f"`{name}` is a family, so one number could be its total or each part", hint=hint)
    return Assignment(family.domain, Ref(family.name, own_subscripts(family.domain)), formula)


def _value_formula(system: System, name: str, value: object, domain: Domain) -> Expr:
    """Return a caller's number, array or mapping as a formula over `domain`. `name` is for messages."""
    if isinstance(value, float) and math.isfinite(value):
        return ex.number(value)
    if isinstance(value, Integral | Fraction) and abs(int(value)) < 1e308:
        return ex.number(value if isinstance(value, Fraction) else int(value))
    if isinstance(value, Expr):
        return value
    if hasattr(value, "filled") and np.ma.is_masked(value):
        raise UsageError._of("E805", f"the value for `{name}` has masked elements")
    shape = system.shape(domain)
    try:
        cells = np.array(float(value) if isinstance(value, Real) else _by_label(system, value, domain), np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, UsageError):
            raise
        raise UsageError._of("E805", f"the value for `{name}` is not a number or an array of numbers") from None
    if not np.isfinite(cells).all():
        raise UsageError._of("E805", f"the value for `{name}` is not finite")
    if cells.ndim == 0:
        return ex.number(float(cells))
    if cells.shape != shape:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise UsageError._of("E805", f"`{name}` takes {wanted}, not an array of shape {cells.shape}")
    return ex.Table(cells, own_subscripts(domain))


def _by_label(system: System, value: object, domain: Domain) -> object:
    """Return a mapping, or a pandas object with labels, as nested lists in the order of the indices."""
    if not domain.bindings:
        return value
    if hasattr(value, "iterrows") and hasattr(value, "index"):
        rows = [row for _, row in value.iterrows()]
        value = rows if type(value.index).__name__ == "RangeIndex" else dict(zip(value.index, rows, strict=True))
    index, inner = system.index[domain.bindings[0].index], Domain(domain.bindings[1:])
    if not hasattr(value, "items") or type(getattr(value, "index", None)).__name__ == "RangeIndex":
        return [_by_label(system, row, inner) for row in value] if inner.bindings and isinstance(value, list) else value
    given = {str(label): item for label, item in value.items()}
    for label in given.keys() - set(index.labels):
        raise UsageError._of(
            "E804", f"`{label}` is not a label of `{index.name}`", hint=suggestion(label, index.labels)
        )
    for label in index.labels:
        if label not in given:
            raise UsageError._of("E805", f"there is no value for the label `{label}` of `{index.name}`")
    return [_by_label(system, given[label], inner) for label in index.labels]


def with_assignments(system: System, assignments: Iterable[Assignment], *, record: bool = False) -> System:
    """Return `system` with these values of parameters and initial compartments, checked against their ranges.

    With `record`, the model remembers them as settings, which `baselines.py` combines with varied values.
    Otherwise they count as values that the spec declared.
    """
    changed: dict[str, Parameter] = {}
    initial, adds_dependency, drops_dependency = system.initial, False, False
    for given in assignments:
        old = changed.get(given.target.name) or system.family[given.target.name]
        if not isinstance(old, Parameter):
            initial = _with_initial_value(system, initial, replace(given, is_setting=True) if record else given)
            continue
        value = _formula_after(system, old, given)
        history = _history(old, given, value) if record else ((), None)
        changed[old.name] = Parameter(
            old.name,
            old.domain,
            value,
            old.lower,
            old.upper,
            *history,
            unit=old.unit,
            description=old.description,
            span=given.span,
        )
        adds_dependency |= not isinstance(value, ex.Number) and bool(names(value))
        drops_dependency |= bool(system.events and old.value and names(old.value))
    parameters = tuple([changed.get(parameter.name, parameter) for parameter in system.parameters])
    if adds_dependency or drops_dependency:
        result = with_parameters(system, parameters, initial)
    else:
        result = system.revalued(parameters, initial)
    values = parameter_values(result)
    if initial is not system.initial and len(values) == len(parameters):
        initial_state(result, values)
    return result


def with_parameters(system: System, parameters: Sequence[Parameter], initial: tuple[Assignment, ...]) -> System:
    """Return `system` with parameters whose formulas may read other names than before.

    The compiled code is kept if it still fits. It depends on the order of the parameters and, where events
    set parameters, on their formulas too.
    """
    cycles: list[Diagnostic] = []
    in_order = topological_order(parameters, cycles)
    if cycles:
        raise SpecError(*cycles)
    shape = system
    if system.events or [p.name for p in in_order] != [p.name for p in system.parameters]:
        key = tuple((p.name, p.value if system.events and p.value and names(p.value) else None) for p in in_order)
        shape = system.memo.get(("following", key), lambda: replace(system, parameters=in_order))
    return shape.revalued(in_order, initial)


def is_relative(given: Assignment) -> bool:
    """Say whether a setting reads the parameter that it sets, as `beta = beta / 2` does."""
    return not isinstance(given.value, ex.Number) and given.target.name in names(given.value)


def _history(old: Parameter, given: Assignment, value: Expr) -> tuple[tuple[Assignment, ...], Expr | None]:
    """Return `settings` and `before_settings` for the parameter that `given` turns into `value`."""
    relative = is_relative(given)
    sets_all = len(given.domain.bindings) == len(old.domain.bindings) and not given.domain.condition
    if sets_all and not relative:
        return (given,), value
    if any(map(is_relative, old.settings)):
        return (*old.settings, given), old.before_settings
    return (*old.settings, given), old.value if relative else value


def narrowness(given: Assignment) -> tuple[int, bool]:
    """Return the sort key of an initial value. One for fewer elements sorts later, and so takes precedence."""
    return len(given.target.subscripts) - len(given.domain.bindings), given.domain.condition is not None


def _with_initial_value(system: System, initial: tuple[Assignment, ...], given: Assignment) -> tuple[Assignment, ...]:
    """Return `initial` with `given` added, and without the assignments that it replaces entirely."""

    def compartment(assignment: Assignment) -> str:
        return system.compartment_of(assignment.target.name)

    def rank(assignment: Assignment) -> tuple[bool, tuple[int, bool]]:
        return compartment(assignment) != assignment.target.name, narrowness(assignment)

    def is_replaced(old: Assignment) -> bool:
        # A total also replaces the values of its stages.
        if given.target.name not in (old.target.name, compartment(old)) or given.domain.condition:
            return False
        pairs = zip(old.target.subscripts, given.target.subscripts, strict=True)
        return all(new.variable or new == previous for previous, new in pairs)

    kept = [old for old in initial if not is_replaced(old)]
    # It goes where a spec would have it, but never before an earlier value of the same compartment.
    place = len(kept)
    while place and compartment(kept[place - 1]) != compartment(given) and rank(kept[place - 1]) > rank(given):
        place -= 1
    return (*kept[:place], given, *kept[place:])


def _formula_after(system: System, old: Parameter, given: Assignment) -> Expr:
    """Return the formula of the parameter `old` after an assignment to all or part of it."""
    if isinstance(given.value, ex.Number) and not old.domain.bindings:
        return given.value

    def with_earlier_value(node: Expr) -> Expr:
        # `beta = 2 * beta` doubles the value that it had.
        if not isinstance(node, Ref) or node.name != old.name:
            return map_children(node, with_earlier_value)
        if old.value is None:
            hint = f"give `{old.name}` a value in the spec; sampled or swept values will replace it"
            raise SpecError._of("E220", f"`{old.name}` has no value to start from", given.span or old.span, hint)
        return inline_formulas(node, old)

    own = old.domain.bindings
    condition, value = condition_and_value(old, given, with_earlier_value(given.value))
    if condition is None:
        # A list or table that `beta = 2 * beta` brought in cannot stand inside a formula in a spec.
        inside = any(isinstance(part, ex.Table | ex.Listed) for part in nodes(value))
        whole = isinstance(value, ex.Table | ex.Listed) or not inside
        if not whole and not names(value):
            return _tabulated(system, value, old.domain)
        return value if whole else _as_list(system, ex.If(ex.ONE, value, value), own, {})
    if old.value is None:
        hint = f"give `{old.name}` a value for all its elements first"
        raise SpecError._of(
            "E220", f"`{old.name}` has no value, so a part of it cannot be set", given.span or old.span, hint
        )
    merged = ex.If(condition, value, old.value)
    if isinstance(old.value, ex.Table | ex.Number) and not names(value):
        # Many settings of single elements must not nest ever deeper.
        return _tabulated(system, merged, old.domain)
    if isinstance(old.value, ex.Table | ex.Listed) or isinstance(value, ex.Table | ex.Listed):
        return _as_list(system, merged, own, {})
    return merged


def condition_and_value(parameter: Parameter, given: Assignment, value: Expr) -> tuple[Expr | None, Expr]:
    """Return the test for the elements that `given` sets, and `value`, both in the parameter's own index variables.

    `value` is written in the index variables of `given`. The test is None if every element is set.
    """
    renamed: dict[str, Subscript] = {}
    tests: list[Expr] = []
    for (variable, offset), (own_variable, index) in zip(
        given.target.subscripts, parameter.domain.bindings, strict=True
    ):
        here = ex.IndexValue(own_variable, index)
        if variable is None:
            tests.append(ex.Compare("==", here, ex.Label(index, offset)))
        elif variable in renamed:
            tests.append(ex.Compare("==", here, substitute_variables(ex.IndexValue(variable, index), renamed)))
        else:
            renamed[variable] = Subscript(own_variable)
    tests += [substitute_variables(given.domain.condition, renamed)] if given.domain.condition else []
    return conjunction(tests), substitute_variables(value, renamed)


def _tabulated(system: System, node: Expr, domain: Domain) -> ex.Table:
    """Evaluate a formula that reads no names, as a table over `domain`."""
    return ex.Table(np.array(Evaluator(system, {}).over(node, domain)), own_subscripts(domain))


def _as_list(system: System, merged: ex.If, bindings: tuple[Binding, ...], at: dict[str, Subscript]) -> Expr:
    """Return a conditional formula that involves a list as a single list, which is a form that a spec can hold.

    `bindings` has the index variables that are still free, and `at` the positions of the others.
    """
    if not bindings:
        chosen = Evaluator(system, {}).number(substitute_variables(merged.condition, at))
        return _without_lists(system, substitute_variables(merged.then if chosen else merged.otherwise, at))
    variable, index = bindings[0]
    positions = (Subscript(None, position) for position in range(len(system.index[index].labels)))
    return from_items(tuple(_as_list(system, merged, bindings[1:], at | {variable: p}) for p in positions), bindings)


def _without_lists(system: System, node: Expr) -> Expr:
    """Replace each list in a formula that has no free index variables by the item that it selects."""
    if not any(isinstance(part, ex.Table | ex.Listed | ex.Label) for part in nodes(node)):
        return node
    evaluator = Evaluator(system, {})
    match node:
        case ex.Table():
            return ex.number(evaluator.number(node))
        case ex.Listed(items, subscript):
            # A position past an end lies in a branch that is never taken, so any item will do.
            return _without_lists(system, items[min(max(subscript.offset, 0), len(items) - 1)])
        case ex.If(condition, then, otherwise) if not names(condition):
            return _without_lists(system, then if evaluator.number(condition) else otherwise)
        case ex.Label():
            # A spec has no way to write a label outside a subscript or a comparison with a variable.
            return ex.number(evaluator.number(node))
        case ex.Sum() if not names(node) and math.isfinite(total := evaluator.number(node)):
            return ex.number(total)
        case ex.Sum(domain, body):
            # Each term selects another item, so the sum has to be written out.
            members, variables = evaluator.members(domain), [binding.variable for binding in domain.bindings]
            places = ([Subscript(None, at) for at in members.member(row)] for row in range(members.count))
            terms = (substitute_variables(body, dict(zip(variables, place, strict=True))) for place in places)
            return ex.add(*(_without_lists(system, term) for term in terms))
    return map_children(node, lambda child: _without_lists(system, child))
