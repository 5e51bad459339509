"""Chooses an SBML id for each name in a model. Ids are ASCII and share one namespace."""

from __future__ import annotations

import re
import unicodedata

from compartc._model.notation import RESERVED
from compartc._model.system import System
from compartc._model.walk import unused_name


class Ids:
    """The ids of a model: `family` has those of compartments, parameters and formulas, and `flow` those of flows."""

    def __init__(self, system: System) -> None:
        # Names that are ids already keep them, whatever another name becomes.
        own = {name for name in system.family if name == spelt_out(name)}
        self._taken = {*own, *RESERVED}
        self.family = {name: name if name in own else self.fresh(name) for name in system.family}
        self.flow = {name: self.fresh(name) for name in system.flow}

    def fresh(self, wanted: str) -> str:
        """Reserve and return an unused id that is as close to `wanted` as possible."""
        self._taken.add(sid := unused_name(spelt_out(wanted), self._taken.__contains__))
        return sid

    def imported_name(self, name: str) -> str:
        """Return the name that a compartment, parameter or formula will have when the file is imported again."""
        return name if name.isidentifier() else self.family[name]


def spelt_out(name: str) -> str:
    """Return a name in the characters that an id may have: `β_h[0-4]` becomes `beta_h_0_4`."""
    plain = "".join(map(_character, unicodedata.normalize("NFKD", name.removesuffix("]"))))
    sid = re.sub(r"[^A-Za-z0-9_]+", "_", plain)
    return sid if sid[:1].isalpha() or sid[:1] == "_" else f"_{sid}"


def _character(character: str) -> str:
    if character.isascii():
        return character
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        return word if greek[1] == "SMALL" else word.capitalize()
    if unicodedata.combining(character):
        return ""
    return f"u{ord(character):x}" if character.isalnum() else "_"
