"""Rendering of boxes and text as LaTeX that pdflatex compiles with amsmath alone, and of labels for matplotlib."""

from __future__ import annotations

import unicodedata

from compartc._document import boxes as bx
from compartc._document.boxes import Atom, Box
from compartc._document.names import GREEK, name_box

_LETTERS = {letter: f"\\{spelling} " for spelling, letter in GREEK.items()}
# TeX has no commands for the Greek letters that look like Latin ones.
_LETTERS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {"ς": r"\varsigma ", "µ": r"\mu "}
_MATH_SYMBOLS = {
    "−": "-", "⋅": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∞": r"\infty ",
    "→": r"\to ", "±": r"\pm ", "≈": r"\approx ", "·": r"\cdot ", "°": r"^\circ ", "∈": r"\in ",
    "⌊": r"\lfloor ", "⌋": r"\rfloor ", "⌈": r"\lceil ", "⌉": r"\rceil ",
}  # fmt: skip
_ESCAPES = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    # After the end of a row, a bracket or a star would be read as an optional argument.
    **{c: f"{{{c}}}" for c in "[]*"},
    **{c: f"\\ensuremath{{{command.strip()}}}" for c, command in (_LETTERS | _MATH_SYMBOLS).items()},
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}", "`": r"\`{}", "–": "--", "—": "---",
    "‘": "`", "’": "'", "“": "``", "”": "''", "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ø": r"\o{}",
    "Ø": r"\O{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}",
}  # fmt: skip
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def escaped(text: str) -> str:
    """Escape text for LaTeX's text mode. A character that pdflatex has no font for is shown as its code point."""
    return "".join(map(_character, text))


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if not character.isprintable():
        return " "
    if character.isascii():
        return character
    parts = unicodedata.normalize("NFKD", character)
    first, rest = parts[0], parts[1:]
    if rest and first.isascii() and first.isalpha() and all(mark in _ACCENTS for mark in rest):
        for mark in rest:
            first = f"\\{_ACCENTS[mark]}{{{first}}}"
        return first
    return escaped(parts) if parts.isascii() else f"{{[}}U+{ord(character):04X}{{]}}"


def tex(box: Box) -> str:
    """Return a box in LaTeX's maths mode."""
    match box:
        case Atom():
            return _atom(box)
        case bx.Row(items):
            return "".join(map(tex, items))
        case bx.Fraction(above, below):
            return f"\\frac{{{tex(above).strip()}}}{{{tex(below).strip()}}}"
        case bx.Scripted(base, below, above):
            scripts = (f"{mark}{{{tex(s).strip()}}}" for mark, s in (("_", below), ("^", above)) if s)
            return tex(base).rstrip() + "".join(scripts)
        case bx.Fenced(body, opening, closing):
            left, right = (r"\left", r"\right") if bx.is_tall(body) else ("", "")
            return f"{left}{_MATH_SYMBOLS.get(opening, opening)}{tex(body)}{right}{_MATH_SYMBOLS.get(closing, closing)}"
        case bx.Root(body):
            return f"\\sqrt{{{tex(body).strip()}}}"
        case bx.Summation(below):
            return f"\\sum_{{{tex(below).strip()}}} "
    # The braces keep a row that starts with a bracket from being read as an optional argument.
    cells = r" \\{} ".join(" & ".join(map(tex, cells)) for cells in box.rows)
    if box.cases:
        return f"\\begin{{cases}} {cells} \\end{{cases}}"
    return f"\\begin{{array}}{{{'c' * max(map(len, box.rows), default=1)}}} {cells} \\end{{array}}"


def _atom(atom: Atom) -> str:
    match atom.kind:
        case "space":
            return r"\,"
        case "operator":
            return f" {_MATH_SYMBOLS.get(atom.text, atom.text).strip()} "
        case "sign" | "number":
            return _MATH_SYMBOLS.get(atom.text, atom.text)
        case "letters" | "word" if all(c.isascii() or c in _LETTERS for c in atom.text):
            letters = "".join(_LETTERS.get(c) or _character(c) for c in atom.text)
            return letters if atom.kind == "letters" else f"\\mathrm{{{letters}}}"
    return f"\\text{{{escaped(atom.text)}}}"


def plot_label(name: str) -> str:
    """Return a name such as `beta_h` or `I[adult]` as matplotlib's mathtext. Anything else stays literal text."""
    box = name_box(name)
    if isinstance(box, Atom) and box.kind != "letters":
        return literal_label(name)
    if not all(c in _LETTERS or (c.isascii() and (c.isalnum() or c in "_[],-+. ")) for c in name):
        return literal_label(name)
    formula = tex(box)
    # Mathtext has neither escapes nor commands inside \text.
    if any("\\" in part.partition("}")[0] or "{" in part.partition("}")[0] for part in formula.split(r"\text{")[1:]):
        return literal_label(name)
    return f"${formula.strip()}$" if r"\text{}" not in formula else literal_label(name)


def literal_label(text: str) -> str:
    """Escape text so that matplotlib does not read it as mathtext."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
