"""Checks of indices, compartments, parameters, `let`s and outputs, and of the statements that assign to them."""

from __future__ import annotations

from collections import Counter
from fractions import Fraction

from compartc._base.errors import Diagnostic
from compartc._base.limits import INDEX_LABELS
from compartc._front.checking import data, formulas, subscripts
from compartc._front.checking.literals import too_many_digits, whole_number
from compartc._front.checking.quantities import declared_unit
from compartc._front.checking.subscripts import Scope, bare_name, entries
from compartc._front.checking.symbol_table import SymbolTable, description, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model.exact import exact_value
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript, canonical
from compartc._model.settings import narrowness
from compartc._model.system import Assignment, Compartment, Formula, Index, Parameter
from compartc._model.walk import own_subscripts

_NOUNS = {
    "noise": "a noise",
    "compartment": "a compartment",
    "param": "a parameter",
    "let": "a `let`",
    "output": "an output",
    "stage": "a stage",
}


def index(names: SymbolTable, statement: Syntax) -> Index:
    """Check an `index` statement, whose labels are a range, a list or a column of a table."""
    name, written, text = statement.parts
    if written.kind == "span":
        first, last = map(whole_number, written.parts)
        if first is None or last is None or last < first or max(-first, last) > 10**15:
            raise error_at("E213", "a range runs from one whole number up to another", written, "write `1..100`")
        labels = tuple(map(str, range(first, min(last, first + INDEX_LABELS) + 1)))
    elif written.kind == "labels":
        labels = tuple(token.text for token in written.parts)
    else:
        labels = data.labels(names, written, name.text)
    if len(labels) > INDEX_LABELS:
        raise error_at("E232", f"`{name.text}` has more than the limit of {INDEX_LABELS:,} labels", name)
    if "" in labels:
        raise error_at("E213", "a label cannot be empty", written)
    label, count = Counter(map(canonical, labels)).most_common(1)[0]
    if count > 1:
        raise error_at("E202", f"`{name.text}` has the label `{label}` twice", written, "remove one of them")
    return Index(name.text, labels, _first_number(labels), description=description(text), span=name.span)


def _first_number(labels: tuple[str, ...]) -> int:
    """Return the first label as a number if the labels are consecutive whole numbers, and otherwise 0."""
    digits = labels[0].removeprefix("-")
    first = int(labels[0]) if digits.isascii() and digits.isdigit() and len(digits) < 17 else 0
    return first if Index("", labels, first).is_numeric else 0


def family_scope(names: SymbolTable, reference: Syntax) -> tuple[Domain, Scope]:
    """Return the domain of a declaration such as `N[a in age]`, and the variables that its value may read."""
    brackets, scope = reference.parts[1], dict[str, Binding]()
    if brackets and brackets.parts[1]:
        hint = "a family has every element; use `if c then a else b` in its value"
        raise error_at("E205", "only flows, events, sums and assignments take a condition", brackets.parts[1], hint)
    return Domain(subscripts.bind_all(names, brackets, scope)), scope


def compartment(names: SymbolTable, item: Syntax, text: Syntax | None) -> Compartment:
    """Check one entry of a `compartments` statement. `text` is the description that covers it."""
    name, bounds = item.parts[0].parts[0], item.parts[1]
    lower, upper = _range(names, bounds)
    if upper is not None or lower not in (0, None):
        hint = "leave the range out for a count, or write `in [-inf, inf]` for a quantity that may be negative"
        raise error_at("E213", "a compartment cannot be kept inside a range", bounds, hint)
    return Compartment(
        name.text, names.families[name.text], lower is None, description=description(text), span=name.span
    )


def parameter(names: SymbolTable, item: Syntax) -> Parameter:
    """Check one entry of a `param` statement."""
    reference, written, bounds, text = item.parts
    name, (domain, scope) = reference.parts[0], family_scope(names, reference)
    lower, upper = _range(names, bounds)
    value = formulas.value(names, written, scope, domain.bindings) if written and written.kind != "unit" else None
    unit = declared_unit(names, written, value)
    if bounds and unit and unit.scale != 1 and bounds.parts[0].kind != "quantity" and (lower or upper):
        hint = f"put the unit after the range too, as in `in [1, 5] {unit.text()}`"
        names.report("W141", "this range has no unit, so it is in the model's unit of time", bounds, hint)
    return Parameter(name.text, domain, value, lower, upper, unit=unit, description=description(text), span=name.span)


def definition(names: SymbolTable, item: Syntax) -> Formula:
    """Check one entry of a `let` or `output` statement."""
    reference, written, text = item.parts
    name, (domain, scope) = reference.parts[0], family_scope(names, reference)
    value = formulas.formula(names, written, scope)
    return Formula(name.text, domain, value, description=description(text), span=name.span)


def _range(names: SymbolTable, bounds: Syntax | None) -> tuple[Fraction | None, Fraction | None]:
    """Return the lower and upper bounds, with None for an infinite one. Without a range, values are non-negative."""
    if bounds is None:
        return Fraction(0), None
    lower, upper = (_bound(names, end, is_lower) for end, is_lower in zip(bounds.parts, (True, False), strict=True))
    if lower is not None and upper is not None and lower > upper:
        raise error_at("E213", "this range is empty", bounds, "write the lower bound first")
    return lower, upper


def _bound(names: SymbolTable, end: Syntax, is_lower: bool) -> Fraction | None:
    amount = end.parts[0] if end.kind == "quantity" else end
    negated = amount.kind == "minus"
    name = bare_name(amount.parts[1] if negated else amount)
    if name and name.text == "inf" and negated == is_lower:
        return None
    try:
        value = None if name and name.text == "inf" else exact_value(formulas.formula(names, end, {}), {})
    except OverflowError:
        raise too_many_digits(end.span) from None
    if value is None or abs(value) > 1e308:
        raise error_at("E213", "a bound is a plain number, `-inf` below or `inf` above", end, "write `in [0, 1]`")
    return value


def require_kind(names: SymbolTable, name: Syntax, *kinds: str) -> tuple[str, ...]:
    """Check that `name` is declared as one of `kinds`, and return the names of its indices."""
    if name.text not in names.families:
        known = [known for known, kind in names.kinds.items() if kind in kinds]
        raise names.unknown("compartment" if "param" not in kinds else "name", name, known)
    if (kind := names.kinds[name.text]) not in kinds:
        wanted = " or ".join(_NOUNS[kind] for kind in kinds if kind != "stage")
        hint = "declare it with `param` to make it something that can be set" if "param" in kinds else None
        if kind == "stage":
            hint = f"name its compartment; a flow whose rate has `{name.text}` as a factor takes from that stage"
        raise error_at("E208", f"`{name.text}` is {_NOUNS[kind]}, but {wanted} is expected here", name, hint)
    return formulas.declared_indices(names, name)


def listed_compartments(names: SymbolTable, references: Syntax) -> tuple[str, ...]:
    """Return the compartments that `infected` or `reproduction` lists, each once. Families are listed whole."""
    listed = []
    for reference in references.parts:
        name, brackets = reference.parts
        with names.collecting():
            indices = require_kind(names, name, "compartment")
            if brackets and [(bare_name(e) or e).text for e in entries(brackets)] != list(indices):
                raise error_at("E205", "whole families are listed here, not elements", brackets, f"write `{name.text}`")
            listed.append(name.text)
    return tuple(dict.fromkeys(listed))


def target(names: SymbolTable, reference: Syntax, scope: dict[str, Binding], *kinds: str) -> tuple[Domain, Ref]:
    """Return the members that an assignment or a move acts on, and the reference to each.

    The name must be of one of `kinds`. Variables that its brackets bind are added to `scope`.
    """
    name, brackets = reference.parts
    indices = require_kind(names, name, *kinds)
    subscripts.check_subscript_count(name, len(entries(brackets)), indices)
    bindings, positions = [], []
    for entry, index_name in zip(entries(brackets), indices, strict=True):
        along, word = names.indices[index_name], bare_name(entry)
        if entry.kind == "binding" or (word and word.text in names.indices and word.text not in along.labels):
            bindings.append(binding := subscripts.bind(names, entry, scope))
            if binding.index != index_name:
                message = f"`{binding.index}` stands where `{name.text}` has `{index_name}`"
                raise error_at("E206", message, entry, "check the order of the subscripts")
            positions.append(Subscript(binding.variable))
        else:
            positions.append(subscripts.subscript(names, entry, along, scope))
    return Domain(tuple(bindings), static_condition(names, brackets, scope)), Ref(
        name.text, tuple(positions), name.span
    )


def static_condition(names: SymbolTable, brackets: Syntax | None, scope: Scope) -> Expr | None:
    """Return the condition in `brackets`, which may read only index variables and labels."""
    static, varying = formulas.split_condition(names, brackets and brackets.parts[1], scope)
    if brackets and varying:
        hint = "move the rest into the value, as `if c then a else b`"
        raise error_at("E209", "this condition may read index variables and labels only", brackets.parts[1], hint)
    return static


def assignment(names: SymbolTable, node: Syntax, *kinds: str) -> Assignment:
    """Check an entry of `init`, `disease_free` or a scenario, whose value may be a list or a table."""
    reference, written = node.parts
    name, scope = reference.parts[0], dict[str, Binding]()
    # One number may set every element of a parameter. For a compartment it is refused, as it could mean the total.
    whole = names.kinds.get(name.text) == "param" or written.kind == "list" or formulas.is_table(names, written)
    if whole and reference.parts[1] is None and require_kind(names, name, *kinds):
        domain = names.families[name.text]
        assigned = Ref(name.text, own_subscripts(domain), name.span)
    else:
        domain, assigned = target(names, reference, scope, *kinds)
    return Assignment(domain, assigned, formulas.value(names, written, scope, domain.bindings), span=name.span)


def sort_assignments(names: SymbolTable, assignments: list[Assignment]) -> tuple[Assignment, ...]:
    """Sort assignments so that an element's value comes after its family's, and report any target given twice."""
    seen: dict[object, Assignment] = {}
    for given in assignments:
        fixed = tuple(None if variable else offset for variable, offset in given.target.subscripts)
        first = seen.setdefault((given.target.name, fixed, len(given.domain.bindings), given.domain.condition), given)
        if first is not given and first.span:
            message = f"`{given.target.name}` already has a value, on line {first.span.line}"
            names.diagnostics.append(Diagnostic("E202", message, given.span, "remove one of them"))

    # A total cancels earlier values of its stages, so stages come last.
    return tuple(sorted(assignments, key=lambda a: (names.kinds.get(a.target.name) == "stage", narrowness(a))))
