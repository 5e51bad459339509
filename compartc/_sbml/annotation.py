"""Reads the annotations that hold what SBML has no place for, so that an exported model can be imported unchanged.

`<about>` holds an element's name, description, range and kind of declaration. The model also has a `<statement>` for
each line of the spec that has no SBML form, such as `infected E, I`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from fractions import Fraction

from compartc._base.errors import SpecError
from compartc._front.writing import Statement
from compartc._sbml.document import Document, Element, child_nodes

NAMESPACE = "urn:compartc:sbml:1"
# This kind marks an element that the export added for other tools. The import leaves it out.
DERIVED = "derived"

# Quotation marks are not allowed, so that a statement cannot make the checker open a file.
_STATEMENT = re.compile(r"(infected|reproduction|disease_free|scenario|output) [^\s\"'#]+( [^\s\"'#]+)*")
_WORD = re.compile(r"[^ -~]+")


def about(element: Element) -> dict[str, str]:
    """Return the attributes of an element's `<about>` annotation, or an empty dict if it has none."""
    return next((_attributes(node) for node in _own_nodes(element, "about")), {})


def description(element: Element) -> str:
    """Return the description in an element's annotation, or else its SBML name if that says more than its id."""
    if stated := about(element):
        return _one_line(stated.get("description", ""))
    name = _one_line(element.getName()).strip()
    return "" if re.sub(r"\W", "_", name) == element.getId() else name


def interval(document: Document, element: Element, key: str) -> tuple[Fraction | None, Fraction | None] | None:
    """Return the two ends of the interval that the annotation holds under `key`. An infinite end is None."""
    if (stated := about(element).get(key)) is None:
        return None
    ends = stated.split()
    if len(ends) != 2 or not all(re.fullmatch(r"-?(inf|\d{1,1000}(/[1-9]\d{0,999})?)", end) for end in ends):
        raise document.invalid(element, f"the annotation's {key} `{stated}` is not two fractions")
    lower, upper = (None if end.endswith("inf") else Fraction(end) for end in ends)
    return lower, upper


def statements(document: Document) -> Iterator[Statement]:
    """Yield the lines of the spec that the export stored in the model's annotation."""
    for node in _own_nodes(document.model, "statement"):
        stated, span = _attributes(node), document.span(node)
        line = stated.get("text", "")
        if not _STATEMENT.fullmatch(line) or not all(f"_{word}".isidentifier() for word in _WORD.findall(line)):
            hint = "remove the `<statement>` element"
            raise SpecError._of("E601", f"the annotation `{line}` is not one that export writes", span, hint)
        yield Statement(line, _one_line(stated.get("description", "")), span)


def external_definition(function: Element, kind: str) -> str | None:
    """Return the address by which COPASI or libSBML says what a function definition really is, if there is one.

    `kind` is "symbols" for an operator that this level of SBML lacks, or "distribution" for a random draw.
    """
    nodes = child_nodes(function.getAnnotation()) if function.isSetAnnotation() else []
    marks = (node for node in nodes if node.getURI() == f"http://sbml.org/annotations/{kind}")
    return next((_attributes(node).get("definition", "") for node in marks), None)


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _own_nodes(element: Element, tag: str) -> Iterator[Element]:
    """Yield the nodes with this tag in compartc's own annotation of `element`."""
    if not element.isSetAnnotation():
        return
    for holder in child_nodes(element.getAnnotation()):
        if holder.getURI() == NAMESPACE:
            yield from (node for node in (holder, *child_nodes(holder)) if node.getName() == tag)


def _attributes(node: Element) -> dict[str, str]:
    return {node.getAttrName(n): node.getAttrValue(n) for n in range(node.getAttributesLength())}
