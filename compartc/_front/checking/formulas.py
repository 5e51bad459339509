"""Name resolution, which turns the syntax of a formula into its expression tree."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from compartc._base.errors import suggestion
from compartc._base.limits import SUM_TERMS
from compartc._front.checking import data, quantities, subscripts
from compartc._front.checking.literals import date, exact_number
from compartc._front.checking.reductions import NEUTRAL, reduce_over
from compartc._front.checking.series import series
from compartc._front.checking.subscripts import Scope, bare_name, entries
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, error_at
from compartc._front.checking.user_functions import argument_name, checked_function, inline_call
from compartc._front.dates import Calendar
from compartc._front.syntax.grammar import Syntax
from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript
from compartc._model.flow_rates import rate_name
from compartc._model.functions import DRAWS, FUNCTIONS, built_in
from compartc._model.lists import from_items
from compartc._model.system import Index, UserFunction
from compartc._model.walk import conjunction, conjuncts, free_variables, is_static, own_subscripts, with_spans

SPECIAL_FUNCTIONS = ("sum", "product", "rate", "incidence", "cumulative", "read", *ex.SERIES_KINDS, *DRAWS)
_OTHER_SPELLINGS = {
    "prod": "product(x[a] for a in age)",
    "ln": "log(x)",
    "pow": "a^b",
    "ceiling": "ceil(x)",
    "ifelse": "if c then a else b",
}


def formula(names: SymbolTable, node: Syntax, scope: Scope) -> Expr:
    """Resolve a formula. If it has errors, all of them are recorded before a `CascadingError` is raised."""
    resolver = _Resolver(names)
    result = resolver.resolve(node, scope)
    if resolver.failed:
        raise CascadingError
    return result


def value(names: SymbolTable, node: Syntax, scope: Scope, bindings: tuple[Binding, ...]) -> Expr:
    """Resolve the value of a parameter or an initial state, which may also be a list or a table over `bindings`."""
    if is_table(names, node):
        if node.kind == "quantity":
            return quantities.quantity(names, node, value(names, node.parts[0], scope, bindings))
        return with_spans(data.table(names, node, bindings), node.span)
    if node.kind != "list":
        return formula(names, node, scope)
    if not bindings:
        raise error_at("E212", "a list is given where one number is expected", node, "give the name an index")
    index = names.indices[bindings[0].index]
    if len(node.parts) != len(index.labels):
        message = f"this list has {len(node.parts)} items, but `{index.name}` has {len(index.labels)} labels"
        raise error_at("E212", message, node, "give one item for each label; decimals take a point, not a comma")
    if len(bindings) > 1 and (flat := next((item for item in node.parts if item.kind != "list"), None)):
        hint = "give a list of rows, such as `[[1, 2], [3, 4]]`"
        raise error_at("E212", f"a list over `{bindings[1].index}` is expected here", flat, hint)
    items = tuple(value(names, item, scope, bindings[1:]) for item in node.parts)
    quantities.check_neighbours(names, node.parts)
    return with_spans(quantities.with_item_units(from_items(items, bindings), items), node.span)


def user_function(names: SymbolTable, name: Syntax) -> UserFunction:
    """Return one of the spec's own functions, whose body sees no index variable of its caller."""
    return checked_function(names, name, lambda body: formula(names, body, {}))


def is_table(names: SymbolTable, node: Syntax) -> bool:
    if node.kind == "quantity":
        return is_table(names, node.parts[0])
    return node.kind == "call" and bool(node.parts[0].text == "read") and "read" not in names.functions


def split_condition(names: SymbolTable, node: Syntax | None, scope: Scope) -> tuple[Expr | None, Expr | None]:
    """Split a domain's condition into the part that reads only index variables and the part that reads values."""
    if node is None:
        return None, None
    parts = conjuncts(formula(names, node, scope))
    static = conjunction([part for part in parts if is_static(part)])
    varying = conjunction([part for part in parts if not is_static(part)])
    return static and with_spans(static, node.span), varying and with_spans(varying, node.span)


def reference(names: SymbolTable, node: Syntax, scope: Scope) -> Ref:
    """Resolve a declared name with its subscripts, and mark the name as used."""
    name, brackets = node.parts
    indices = declared_indices(names, name)
    names.used.add(name.text)
    return Ref(name.text, _subscripts(names, name, brackets, indices, scope), node.span)


def declared_indices(names: SymbolTable, name: Syntax) -> tuple[str, ...]:
    """Return the names of the indices of a declared name, or raise if it is unknown."""
    if name.text not in names.families:
        hint = f"declare it, as in `param {name.text} = 1`"
        if name.text == "e":
            hint += "; for a power of e, write `exp(x)`"
        raise names.unknown("name", name, names.families, hint)
    return tuple(binding.index for binding in names.families[name.text].bindings)


def _subscripts(
    names: SymbolTable, name: Syntax, brackets: Syntax | None, indices: tuple[str, ...], scope: Scope
) -> tuple[Subscript, ...]:
    if brackets and brackets.parts[1]:
        raise error_at("E205", "a condition belongs in a declaration's brackets or in a sum", brackets.parts[1])
    subscripts.check_subscript_count(name, len(entries(brackets)), indices)
    pairs = zip(entries(brackets), indices, strict=True)
    return tuple(subscripts.subscript(names, entry, names.indices[index], scope) for entry, index in pairs)


class _Resolver:
    """Resolves one formula, and continues after an error so that the others are found too."""

    def __init__(self, names: SymbolTable) -> None:
        self.names = names
        self.failed = False

    def resolve(self, node: Syntax, scope: Scope) -> Expr:
        """Return the expression for `node`. After an error, set `failed` and return a placeholder."""
        with self.names.collecting():
            return with_spans(self._translate(node, scope), node.span)
        self.failed = True
        return ex.ONE

    def _resolve_all(self, nodes: tuple[Syntax, ...], scope: Scope) -> tuple[Expr, ...]:
        return tuple([self.resolve(node, scope) for node in nodes])

    def _translate(self, node: Syntax, scope: Scope) -> Expr:
        match node.kind:
            case "NUMBER":
                return ex.Number(exact_number(node), span=node.span)
            case "DATE":
                return ex.number(Calendar.of(self.names).time(date(node), node.span))
            case "quantity":
                return quantities.quantity(self.names, node, self.resolve(node.parts[0], scope))
            case "reference":
                return self._name(node, scope)
            case "group":
                return self.resolve(node.parts[0], scope)
            case "minus":
                return ex.Negate(self.resolve(node.parts[1], scope))
            case "addition":
                return self._addition(node, scope)
            case "product":
                return self._product(node, scope)
            case "power":
                return ex.Power(*self._resolve_all(node.parts, scope))
            case "comparison":
                steps = zip(node.parts[1::2], pairwise(node.parts[::2]), strict=True)
                tests = [self._comparison(sign.text, left, right, scope) for sign, (left, right) in steps]
                return conjunction(tests) or ex.ONE
            case "conjunction" | "disjunction":
                return ex.Logic("and" if node.kind == "conjunction" else "or", self._resolve_all(node.parts, scope))
            case "denial":
                return ex.Not(self.resolve(node.parts[0], scope))
            case "choice":
                return ex.If(*self._resolve_all(node.parts, scope))
            case "call":
                return self._call(node, scope)
            case "total":
                return self._sum(node, scope)
            case "keyword":
                hint = f"write `==` to compare, or leave out `{node.parts[0].text} =`"
                raise error_at("E204", "this function takes no named argument", node.parts[0], hint)
            case "list":
                hint = "group a formula with round brackets; lists are for a `param`, an `init` or a series"
                raise error_at("E212", "a list cannot stand inside a formula", node, hint)
        raise error_at("E204", "text cannot stand in a formula", node, "quotes are for descriptions, labels and files")

    def _name(self, node: Syntax, scope: Scope) -> Expr:
        """Resolve a name as an index variable, a function's argument, `t`, `pi` or a declared name, in that order."""
        name = bare_name(node)
        if name and name.text in scope:
            binding = scope[name.text]
            if name.text in self.names.families and self.names.kinds[name.text] != "stage":
                message = f"`{name.text}` is both an index variable and a declared name"
                raise error_at("E202", message, name, "rename the variable")
            if not self.names.indices[binding.index].is_numeric:
                message = f"`{name.text}` runs over the labels of `{binding.index}`, which are not numbers in a row"
                raise error_at("E206", message, name, f"use a `param` with one number for each `{binding.index}`")
            return ex.IndexValue(*binding)
        if node.parts[0].text in next(reversed(self.names.open_functions.values()), ()):
            if not name:
                hint = "pass the element itself, as in `f(I[a])`"
                raise error_at("E205", "an argument is one number, so it takes no subscript", node, hint)
            return Ref(argument_name(name.text))
        if name and name.text == "t":
            return ex.Time()
        if name and name.text == "pi" and "pi" not in self.names.kinds:
            return ex.Pi()
        return reference(self.names, node, scope)

    def _addition(self, node: Syntax, scope: Scope) -> Expr:
        first, last = (self._variable(node.parts[end], scope) for end in (0, -1))
        if len(node.parts) == 3 and node.parts[1].kind == "MINUS" and first and last and first.index == last.index:
            # The distance between two positions is defined even if the labels are not numbers.
            if _irregular_numbers(self.names.indices[first.index]):
                raise _ambiguous_labels(node, first.index)
            return ex.Add((ex.IndexValue(*first), ex.Negate(ex.IndexValue(*last))))
        terms: list[Expr] = []
        for before, part in pairwise((node, *node.parts)):
            if part.kind != "MINUS":
                term = self.resolve(part, scope)
                terms.append(ex.Negate(term, span=part.span) if before.kind == "MINUS" else term)
        quantities.check_neighbours(self.names, node.parts)
        return quantities.folded(ex.Add(tuple(terms), span=node.span))

    def _product(self, node: Syntax, scope: Scope) -> Expr:
        """Resolve a chain of `*` and `/` as one flat product, so that the rule 0/0 = 0 applies to all of it."""
        quantities.check_divisors(node)
        first = node.parts[0]
        negated = first.kind == "minus"
        factors, divisors = [self.resolve(first.parts[1] if negated else first, scope)], list[Expr]()
        for sign, part in zip(node.parts[1::2], self._resolve_all(node.parts[2::2], scope), strict=True):
            if sign.kind == "TIMES":
                factors.append(part)
            else:
                divisors += part.factors if isinstance(part, ex.Product) and not part.divisors else [part]
        product = quantities.folded(ex.Product(tuple(factors), tuple(divisors), span=node.span))
        return ex.Negate(product) if negated else product

    def _variable(self, node: Syntax, scope: Scope) -> Binding | None:
        """Return the binding of `node` if it is an index variable alone."""
        name = bare_name(node)
        return scope.get(name.text) if name else None

    def _comparison(self, operator: Any, left: Syntax, right: Syntax, scope: Scope) -> Expr:
        """Resolve a comparison. An index variable is compared with a label or another variable by position."""
        for side in (left, right):
            operand = side.parts[0] if side.kind == "addition" else side
            if not (binding := self._variable(operand, scope)):
                continue
            index = self.names.indices[binding.index]
            if not subscripts.position(side, index, scope) or (
                index.is_numeric and "STRING" not in (left.kind, right.kind)
            ):
                continue
            if operator not in ("==", "!=") and (numbers := _irregular_numbers(index)) != sorted(numbers):
                raise _ambiguous_labels(side, index.name)
            ends = [subscripts.subscript(self.names, end, index, scope) for end in (left, right)]
            return ex.Compare(operator, *(ex.position_value(end, index.name) for end in ends))
        return ex.Compare(operator, self.resolve(left, scope), self.resolve(right, scope))

    def _call(self, call: Syntax, scope: Scope) -> Expr:
        name: Syntax = call.parts[0]
        arguments: tuple[Syntax, ...] = call.parts[1].parts if call.parts[1] else ()
        function: Any = name.text
        if function in self.names.functions:
            self.names.used.add(f"{function}()")
            values = self._resolve_all(arguments, scope)
            return inline_call(self.names, user_function(self.names, name), call, values, scope)
        if function in ("sum", "product") or (function in NEUTRAL and self._is_whole_family(arguments)):
            return self._reduce_family(name, arguments, scope)
        if function in ("incidence", "cumulative"):
            return ex.FlowCount(function, self._flow_arguments(name, arguments, scope))
        if function == "rate" and not self._is_missing_times(name, arguments):
            return ex.add(*(self._rate(flow, call, scope) for flow in self._flow_arguments(name, arguments, scope)))
        if function in ex.SERIES_KINDS:
            return series(self.names, function, name, arguments, scope, lambda node: formula(self.names, node, scope))
        if function == "read":
            raise error_at("E212", "`read` cannot stand inside a formula", name, "give the table a `param` of its own")
        if function not in FUNCTIONS and function not in DRAWS:
            if function in self.names.families:
                indexed = bool(self.names.families[function].bindings)
                hint = (
                    f"write `{function}[...]` for an element" if indexed else f"write `{function} * (...)` to multiply"
                )
                raise error_at("E107", f"`{function}` is not a function", name, hint)
            if function in _OTHER_SPELLINGS:
                raise error_at("E201", f"unknown function `{function}`", name, f"write `{_OTHER_SPELLINGS[function]}`")
            raise self.names.unknown("function", name, (*self.names.functions, *FUNCTIONS, *SPECIAL_FUNCTIONS))
        if not (record := built_in(function)).accepts(len(arguments)):
            wanted = f"{record.arity} argument{'s' * (record.arity > 1)}" + " or more" * record.variadic
            raise error_at("E204", f"`{function}` takes {wanted}, not {len(arguments)}", name)
        return ex.Call(function, self._resolve_all(arguments, scope))

    def _is_missing_times(self, function: Syntax, arguments: tuple[Syntax, ...]) -> bool:
        """Tell whether a call such as `rate(1 - p)` is a declared name that lacks a `*` after it."""
        if function.text not in self.names.families or len(arguments) != 1:
            return False
        name = arguments[0].parts[0].text if arguments[0].kind == "reference" else None
        return name is None or (name in self.names.families and name not in self.names.flows)

    def _rate(self, flow: ex.FlowRef, call: Syntax, scope: Scope) -> Expr:
        """Read the generated `let` that holds the rate of `flow`, summed over the members if none is named."""
        self.names.used.add(name := rate_name(flow.name))
        if flow.subscripts:
            return Ref(name, flow.subscripts, call.span)
        domain = dict(self.names.flows[flow.name])[flow.name]
        return self._total(name, [binding.index for binding in domain.bindings], call, scope)

    def _flow_arguments(self, function: Syntax, arguments: tuple[Syntax, ...], scope: Scope) -> tuple[ex.FlowRef, ...]:
        """Return the flows that the arguments of `rate`, `incidence` or `cumulative` name, each only once."""
        if not arguments:
            raise error_at("E204", f"`{function.text}` needs a flow", function, f"write `{function.text}(infection)`")
        flows = [flow for argument in arguments for flow in self._flows(argument, scope)]
        whole = {flow.name for flow in flows if not flow.subscripts}
        return tuple(dict.fromkeys(flow for flow in flows if not flow.subscripts or flow.name not in whole))

    def _flows(self, node: Syntax, scope: Scope) -> list[ex.FlowRef]:
        """Resolve one argument that names a flow, a group of flows or one member of them."""
        if node.kind != "reference":
            raise error_at("E204", "the name of a flow is expected here", node, "separate several flows with commas")
        name, brackets = node.parts
        if name.text not in self.names.flows:
            raise self.names.unknown("flow", name, self.names.flows)
        counted = []
        for flow, domain in self.names.flows[name.text]:
            indices = tuple(binding.index for binding in domain.bindings)
            counted.append(
                ex.FlowRef(flow, _subscripts(self.names, name, brackets, indices, scope) if brackets else ())
            )
        return counted

    def _is_whole_family(self, arguments: tuple[Syntax, ...]) -> bool:
        name = bare_name(arguments[0]) if len(arguments) == 1 else None
        return bool(name and self.names.families.get(name.text, Domain()).bindings)

    def _reduce_family(self, function: Syntax, arguments: tuple[Syntax, ...], scope: Scope) -> Expr:
        """Resolve `sum(I)`, `max(I)` and the like."""
        own = function.text
        if len(arguments) != 1 or not (name := bare_name(arguments[0])):
            hint = f"write `{own}(I)` for a whole family, or `{own}(I[a] for a in age)`"
            raise error_at("E204", f"`{own}` takes one name, or a formula with `for`", function, hint)
        if name.text in next(reversed(self.names.open_functions.values()), ()):
            hint = f"pass `{own}({name.text})` itself as the argument"
            raise error_at("E205", "an argument is one number, not a family", name, hint)
        self.names.used.add(name.text)
        total = self._total(name.text, declared_indices(self.names, name), name, scope)
        if own != "sum" and isinstance(total, ex.Sum):
            return reduce_over(self.names, function, total.domain, total.body)
        return total

    def _total(self, name: str, indices: Iterable[str], place: Syntax, scope: Scope) -> Expr:
        """Sum the family `name` over all its indices, with variables that are named after them."""
        inner = dict(scope)
        for index in indices:
            binding = subscripts.fresh_variable(self.names, index, self.names.indices[index], inner)
            inner[f"sum {binding.variable}"] = binding
        domain = Domain(tuple(inner.values())[len(scope) :])
        element = Ref(name, own_subscripts(domain), place.span)
        return ex.Sum(domain, element) if domain.bindings else element

    def _sum(self, node: Syntax, scope: Scope) -> Expr:
        """Resolve `sum(term for a in age if condition)`, or `min`, `max` or `product` in that form."""
        function, term, loops, condition = node.parts
        if function.text in self.names.functions:
            message = f"the spec's own `{function.text}` hides the built-in one, and does not take `for`"
            raise error_at("E204", message, function, "rename the function")
        if function.text not in ("sum", *NEUTRAL):
            hint = suggestion(function.text, ("sum", *NEUTRAL))
            raise error_at(
                "E204", f"only `sum`, `product`, `min` and `max` take `for`, not `{function.text}`", function, hint
            )
        inner = dict(scope)
        bindings = tuple(subscripts.bind(self.names, loop, inner) for loop in loops.parts)
        self.names.size(Domain(bindings), loops)
        self.names.size(Domain(tuple(inner.values())), loops, SUM_TERMS)
        static, varying = split_condition(self.names, condition, inner)
        body = formula(self.names, term, inner)
        read = set[str]().union(*map(free_variables, filter(None, (body, static, varying))))
        for loop, binding in zip(loops.parts, bindings, strict=True):
            if binding.variable not in read:
                message = f"the {function.text} runs over `{loop.parts[0].text}`, but its term does not use it"
                raise error_at("E207", message, loop, "check the subscripts in the term")
        if function.text != "sum":
            everything = conjunction([*conjuncts(static), *conjuncts(varying)])
            return reduce_over(self.names, function, Domain(bindings, everything), body)
        return ex.Sum(Domain(bindings, static), ex.If(varying, body, ex.ZERO) if varying else body)


def _irregular_numbers(index: Index) -> list[float]:
    """Return the labels as numbers if they are numbers but not consecutive whole ones, and otherwise an empty list."""
    try:
        return [] if index.is_numeric else [float(label) for label in index.labels]
    except ValueError:
        return []


def _ambiguous_labels(node: Syntax, index: str) -> Exception:
    message = f"the labels of `{index}` are numbers but not in a row, so this could mean their values or their places"
    return error_at("E206", message, node, f"use a `param` with one number for each `{index}`")
