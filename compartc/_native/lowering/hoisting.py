"""Loop-invariant code motion: a part of a formula becomes a `let`, so that it is computed only when it changes."""

from __future__ import annotations

from collections.abc import Mapping

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.functions import built_in
from compartc._model.system import Formula, System
from compartc._model.walk import free_variables, map_children, nodes, own_subscripts
from compartc._native.lowering.reads import Dependence

# The index of each variable in scope.
Scope = Mapping[str, str]

# A part with several indices may have far more elements than a sparse sum has terms that use it.
_LARGEST_CONSTANT, _LARGEST_VARIABLE = 250_000, 4_096
_HIGHEST_MULTIPLIED_POWER = 8
# The C functions that cost no more than an addition.
_CHEAP_FUNCTIONS = ("fabs", "floor", "ceil", "fmin", "fmax")


def scope_of(*domains: Domain) -> dict[str, str]:
    return {variable: index for domain in domains for variable, index in domain.bindings}


def domain_of(node: Expr, scope: Scope) -> Domain:
    """Return the variables of `scope` that `node` reads, in their order."""
    free = free_variables(node) if scope else set()
    return Domain(tuple(Binding(variable, index) for variable, index in scope.items() if variable in free))


class Hoister:
    """Hoists parts of formulas. `lets` holds the given and the new `let`s, each after those that it reads."""

    def __init__(self, system: System, reads: Dependence) -> None:
        self.lets: list[Formula] = []
        self._system, self._reads = system, reads
        self._names: dict[tuple[Domain, Expr], str] = {}

    def define(self, formula: Formula) -> None:
        self.lets.append(formula)
        self._reads.by_name[formula.name] = self._reads(formula.value)

    def inside(self, node: Expr, scope: Scope) -> Expr:
        """Hoist the parts of `node`, but not `node` itself."""
        if isinstance(node, ex.Sum):
            if (factored := _factor_out(node)) is not node:
                return self.inside(factored, scope)
            body = self.hoisted(node.body, {**scope, **scope_of(node.domain)})
            return ex.Sum(node.domain, body)
        if isinstance(node, ex.Product) and self._reads(node):
            node = ex.Product(self._group_constants(node.factors), self._group_constants(node.divisors))
        return map_children(node, lambda child: self.hoisted(child, scope))

    def hoisted(self, node: Expr, scope: Scope) -> Expr:
        """Replace `node` by a reference to a `let` if that saves work, and otherwise hoist its parts."""
        if _is_leaf(node):
            return node
        constant = not self._reads(node)
        if not (constant or _is_costly(node) or (scope and isinstance(node, ex.Product) and node.divisors)):
            return self.inside(node, scope)
        domain = domain_of(node, scope)
        if not self._is_worth_hoisting(node, domain, scope, constant):
            return self.inside(node, scope)
        if (domain, node) not in self._names:
            value = node if constant and not domain.bindings and not _has_sum(node) else None
            value = value or self.inside(node, scope_of(domain))
            self._names[domain, node] = name = f"#{len(self.lets)}"
            self.define(Formula(name, domain, value))
        return ex.Ref(self._names[domain, node], own_subscripts(domain))

    def _is_worth_hoisting(self, node: Expr, domain: Domain, scope: Scope, constant: bool) -> bool:
        if not domain.bindings:
            return True
        largest = _LARGEST_CONSTANT if constant or isinstance(node, ex.Sum) else _LARGEST_VARIABLE
        if len(domain.bindings) > 1 and self._system.size(domain) > largest:
            return False
        if constant:
            # With several indices, a product stays in view of the search for sparse patterns.
            return len(domain.bindings) == 1 or _is_costly(node)
        # A sum with a name can be held fixed, which keeps a large Jacobian sparse.
        return len(domain.bindings) < len(scope) or isinstance(node, ex.Sum)

    def _group_constants(self, factors: tuple[Expr, ...]) -> tuple[Expr, ...]:
        """Join the scalar constants among `factors` into one factor, which can then be hoisted."""
        fixed = [not self._reads(factor) and not free_variables(factor) for factor in factors]
        if sum(fixed) < 2:
            return factors
        pairs = list(zip(factors, fixed, strict=True))
        return ex.Product(tuple(f for f, is_fixed in pairs if is_fixed)), *(f for f, x in pairs if not x)


def small_power(exponent: Expr) -> int | None:
    """Return `exponent` if it is a whole number so small that multiplying is quicker than `pow`."""
    if isinstance(exponent, ex.Number) and exponent.value in range(1, _HIGHEST_MULTIPLIED_POWER + 1):
        return int(exponent.value)
    return None


def _factor_out(total: ex.Sum) -> Expr:
    """Take the factors that all terms share out of a sum."""
    body, own = total.body, scope_of(total.domain).keys()
    # With a divisor left inside, a factor that is 0 could no longer make 0/0 of a term.
    if not isinstance(body, ex.Product) or any(free_variables(divisor) & own for divisor in body.divisors):
        return total
    varying = [factor for factor in body.factors if free_variables(factor) & own]
    common = [factor for factor in body.factors if not free_variables(factor) & own]
    if not varying or not (common or body.divisors):
        return total
    return ex.Product((*common, ex.Sum(total.domain, ex.multiply(*varying))), body.divisors)


def _is_leaf(node: Expr) -> bool:
    plain = node.operand if isinstance(node, ex.Negate) else node
    return isinstance(plain, ex.Number | ex.Pi | ex.Time | ex.Ref | ex.IndexValue | ex.Label)


def _has_sum(node: Expr) -> bool:
    return any(isinstance(part, ex.Sum) for part in nodes(node))


def _is_costly(node: Expr) -> bool:
    match node:
        case ex.Call(function):
            return built_in(function).c not in _CHEAP_FUNCTIONS
        case ex.Power(_, exponent):
            return not small_power(exponent)
    return isinstance(node, ex.Sum)
