"""Which columns of a table from another program set something in a model."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

from compartc._base.errors import UsageError, listing, suggestion, warn
from compartc._model.elements import element_name, split_element
from compartc._model.expression import canonical
from compartc._model.system import Compartment, Family, Parameter, System

# Columns that Stan, ArviZ, R and pandas add. They are never taken for a misspelt name.
_BOOKKEEPING = re.compile(r".*__|\..*|chain|draw|iter(ation)?|sample|index|id|run|time|date|unnamed: \d+", re.I)
# `beat` and `gama` are this similar to `beta` and `gamma`; `sigma` and `phi` are less so to `gamma` and `psi`.
_SIMILARITY = 0.75


def named_family(system: System, heading: str) -> Family | None:
    """Return the family that a heading such as `beta` or `S[child]` names, if the model has one."""
    name = split_element(heading.strip())[0]
    return system.family.get(name) or system.family.get(canonical(name))


def settable_headings(system: System, headings: Iterable[str], source: str) -> list[str]:
    """Return the headings that name a parameter or a compartment, and warn that the others are ignored.

    A heading that looks like a misspelling is an error, and so is a table with nothing to set. `source`
    describes the table in messages, as in "the samples".
    """
    families = {heading: named_family(system, heading) for heading in headings}
    used = {heading: family for heading, family in families.items() if isinstance(family, Parameter | Compartment)}
    ignored = [heading for heading in families if heading not in used]
    given = {family.name for family in used.values()}
    for heading in ignored:
        if families[heading] is None:
            refuse_near_miss(system, heading, given, source)
    formulas = [heading for heading in ignored if families[heading]]
    hint = f"a formula such as `{formulas[0]}` cannot be set; declare it with `param`" if formulas else None
    if ignored and not used:
        known = [family.name for family in (*system.parameters, *system.compartments)]
        message = f"no column of {source} names a parameter or a compartment: there is only {listing(ignored)}"
        raise UsageError._of("E804", message, hint=hint or suggestion(ignored[0], known))
    if ignored:
        message = f"these columns of {source} name no parameter or compartment, and are ignored: {listing(ignored, 20)}"
        warn("W562", message, hint=hint)
    return list(used)


def refuse_near_miss(system: System, heading: str, given: set[str], source: str) -> None:
    """Raise if an unknown heading was probably meant to set something. `given` has the names that others set."""
    if _BOOKKEEPING.fullmatch(heading):
        return
    families = (*system.parameters, *system.compartments)
    # Stan writes an element as `pop.1`, and R turns `pop[child]` into `pop.child.`.
    stems = {heading[: mark.start()] for mark in re.finditer(r"[._(\[ ]", heading)}
    stratified = next((family for family in families if family.indices and family.name in stems), None)
    candidates = {_simplified(family.name): family.name for family in families if family.name not in given}
    if stratified and stratified.name not in given:
        first = element_name(stratified.name, system.labels(stratified.domain, [0] * len(stratified.indices)))
        hint = f"name an element by its labels, as in `{first}`"
    elif close := difflib.get_close_matches(_simplified(heading), candidates, 1, _SIMILARITY):
        hint = f"did you mean `{candidates[close[0]]}`?"
    else:
        return
    message = f"the column `{heading}` of {source} is not a parameter or a compartment"
    raise UsageError._of("E804", message, hint=f"{hint} (if it means something else, remove the column)")


def _simplified(name: str) -> str:
    """Return a name in lower case, without separators, and with Greek letters spelt out."""
    letters = (unicodedata.name(c, "").rpartition(" ")[2] if "Α" <= c <= "ω" else c for c in name[:200])
    return re.sub(r"[\W_]", "", "".join(letters).casefold()).replace("lamda", "lambda")
