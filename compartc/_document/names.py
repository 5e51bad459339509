"""Typesetting of names as a paper would print them, so that `beta_h` is a Greek letter with a subscript."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache

from compartc._document.boxes import COMMA, Atom, Box, Scripted, joined
from compartc._model.elements import split_element

_SPELLINGS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega varepsilon vartheta varphi"
)
GREEK = dict(zip(_SPELLINGS.split(), "αβγδϵζηθικλμνξπρστυϕχψωΓΔΘΛΞΠΣΥΦΨΩεϑφ", strict=True))

_PREPOSITIONS = frozenset(("at", "by", "in", "into", "is", "no", "of", "on", "out", "to"))
_ELEMENT = re.compile(r"([^\W\d]\w*)(?:\[(.+)\])?")
# A letter whose subscript follows it without an underscore, as in `R0`, `beta1`, `betaH` and `βh`.
_UNMARKED_SUBSCRIPT = re.compile(rf"([^\W\d_])(\d+)|({'|'.join(GREEK)})([A-Z\d]{{1,2}})|([α-ω])([A-Za-z\d]{{1,2}})")


def is_name(text: str) -> bool:
    """Tell whether `text` has the form of a name, or of an element such as `S[child]`."""
    return _ELEMENT.fullmatch(text) is not None


def is_symbol(text: str) -> bool:
    """Tell whether a name reads better as mathematics than as code."""
    box = name_box(text)
    return not isinstance(box, Atom) or box.kind == "letters"


def name_box(name: str, subscripts: Sequence[Box] = ()) -> Box:
    """Typeset a name or an element such as `S[child]`, with any further subscripts. Anything else is set as text."""
    base, own = _split(name)
    all_subscripts = [*own, *subscripts]
    return Scripted(base, joined(all_subscripts, COMMA)) if all_subscripts else base


def label_box(label: str) -> Box:
    return Atom("number" if label.isascii() and label.isdigit() else "text", label)


@lru_cache(maxsize=4096)
def _split(name: str) -> tuple[Box, tuple[Box, ...]]:
    """Split a name into its base and its subscripts, which include the labels of an element."""
    element = _ELEMENT.fullmatch(name)
    if element is None or split_element(name)[0] != element[1]:
        return Atom("text", name), ()
    labels = [label_box(label) for label in split_element(name)[1]]
    head, *rest = element[1].split("_")
    if unmarked := _UNMARKED_SUBSCRIPT.fullmatch(head):
        head, suffix = filter(None, unmarked.groups())
        rest.insert(0, suffix)
    # `N_total` and `pop_h` have subscripts, but `birth_rate`, `in_bed` and `S_h_to_E_h` are words.
    is_phrase = head in _PREPOSITIONS or "to" in rest[:-1]
    if is_phrase or not all([head, *rest]) or not (_is_short(head) or all(map(_is_short, rest))):
        return Atom("word", element[1]), tuple(labels)
    return _part(head, 1), (*(_part(part, 2) for part in rest), *labels)


def _is_short(part: str) -> bool:
    return len(part) <= 2 or part in GREEK or part.isdigit()


def _part(part: str, most_letters: int) -> Box:
    """Typeset one part of a name: in italics if it has at most `most_letters` letters, and otherwise upright."""
    part = GREEK.get(part, part)
    if part.isascii() and part.isdigit():
        return Atom("number", part)
    return Atom("letters" if len(part) <= most_letters and part.isalpha() else "word", part)
