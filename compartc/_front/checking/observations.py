"""Checks of `observe` and `prior` statements."""

from __future__ import annotations

from collections.abc import Collection

from compartc._base.errors import suggestion
from compartc._front.checking import formulas
from compartc._front.checking.declarations import family_scope, require_kind, target
from compartc._front.checking.subscripts import Scope
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, description, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model.distributions import DISTRIBUTIONS
from compartc._model.expression import Binding, Ref
from compartc._model.system import Distribution, Observation, Prior
from compartc._model.walk import own_subscripts


def observation(names: SymbolTable, statement: Syntax) -> Observation:
    """Check an `observe` statement."""
    reference, written, text = statement.parts
    name, (domain, scope) = reference.parts[0], family_scope(names, reference)
    allowed = [key for key, kind in DISTRIBUTIONS.items() if kind.draw]
    return Observation(
        names.declare(name, "observation"),
        domain,
        _distribution(names, written, scope, allowed, "an observation"),
        description=description(text),
        span=name.span,
    )


def prior(names: SymbolTable, statement: Syntax) -> Prior:
    """Check a `prior` statement. A family's name alone gives each of its elements that prior."""
    reference, written, text = statement.parts
    name, scope = reference.parts[0], dict[str, Binding]()
    if reference.parts[1] is None and require_kind(names, name, "param"):
        domain = names.families[name.text]
        parameter = Ref(name.text, own_subscripts(domain), name.span)
    else:
        domain, parameter = target(names, reference, scope, "param")
    allowed = [key for key, kind in DISTRIBUTIONS.items() if kind.cdf]
    distribution = _distribution(names, written, scope, allowed, "a prior")
    return Prior(domain, parameter, distribution, description=description(text), span=name.span)


def _distribution(names: SymbolTable, node: Syntax, scope: Scope, allowed: Collection[str], noun: str) -> Distribution:
    """Check a distribution, whose name must be among those `allowed` for `noun`."""
    name, written = node.parts[0], node.parts[1].parts if node.parts[1] else ()
    if name.text not in allowed:
        choices = ", ".join(f"`{_form(key)}`" for key in allowed)
        close = suggestion(name.text, allowed) if name.text not in DISTRIBUTIONS else None
        hint = close if close and close.startswith("did you") else f"write one of {choices}"
        raise error_at("E223", f"`{name.text}` is not a distribution that {noun} can have", name, hint)
    wanted = DISTRIBUTIONS[name.text].arguments
    if len(written) != len(wanted):
        message = f"`{name.text}` takes {len(wanted)} argument{'s' * (len(wanted) > 1)}, not {len(written)}"
        raise error_at("E204", message, name, f"write `{_form(name.text)}`")
    arguments = []
    for argument, role in zip(written, wanted, strict=True):
        with names.collecting():
            if argument.kind == "keyword":
                if argument.parts[0].text != role:
                    message = f"the argument in this place is `{role}`, not `{argument.parts[0].text}`"
                    raise error_at("E204", message, argument.parts[0], f"write `{_form(name.text)}`")
                argument = argument.parts[1]
            arguments.append(formulas.formula(names, argument, scope))
    if len(arguments) < len(wanted):
        raise CascadingError
    return Distribution(name.text, tuple(arguments))


def _form(name: str) -> str:
    return f"{name}({', '.join(DISTRIBUTIONS[name].arguments)})"
