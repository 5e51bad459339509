"""Builds XML elements, and SBML's notes and annotations."""

from __future__ import annotations

import re
from fractions import Fraction
from xml.etree.ElementTree import Element

from compartc._sbml.annotation import NAMESPACE

# XML 1.0 cannot hold these, even escaped.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Attribute = str | bool | None


def element(tag: str, /, *children: Element | None, **attributes: Attribute) -> Element:
    """Return an XML element. Children and attributes that are None are left out, and so are empty attributes."""
    given = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    made = Element(tag, {key: _FORBIDDEN.sub(" ", value) for key, value in given.items() if value})
    made.extend(child for child in children if child is not None)
    return made


def text_element(tag: str, content: str, /, **attributes: Attribute) -> Element:
    """Return an XML element that holds the text `content`."""
    made = element(tag, **attributes)
    made.text = _FORBIDDEN.sub(" ", content)
    return made


def list_of(what: str, items: list[Element]) -> Element | None:
    """Return a `listOf...` element, or None if there are no items."""
    return element(f"listOf{what}", *items) if items else None


def about(*statements: Element, **facts: str | None) -> list[Element]:
    """Return the first children of an element: notes with its description, and an annotation for the import."""
    children = []
    if description := facts.get("description"):
        children.append(element("notes", text_element("p", description, xmlns="http://www.w3.org/1999/xhtml")))
    if statements or any(facts.values()):
        children.append(element("annotation", element("about", *statements, xmlns=NAMESPACE, **facts)))
    return children


def interval(lower: Fraction | None, upper: Fraction | None) -> str:
    """Return an interval as the text of an annotation. An end that is None is infinite."""
    return f"{'-inf' if lower is None else lower} {'inf' if upper is None else upper}"
