"""Parses a file's bytes with libSBML, without fetching anything or opening another file."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from compartc._base.errors import Diagnostic, Source, Span, SpecError
from compartc._base.extras import require

# libSBML's objects carry no type information.
Element = Any

# libSBML reads by recursion, and a deeper file could overflow the C stack.
_DEEPEST = 1_000
_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_PACKAGES_WITHOUT_MEANING = {"layout", "render", "groups"}
_DECLARATION = re.compile(r"\A<\?xml[^>]*\?>")
_TAG = re.compile(r"<[\w:]+")


@dataclass
class Document:
    """A parsed SBML file, and the warnings that reading it has given so far."""

    source: Source
    libsbml: Any
    # libSBML's document must be kept, because it owns the memory of every element.
    root: Element
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def model(self) -> Element:
        return self.root.getModel()

    def span(self, element: Element) -> Span:
        return _tag_span(self.source, element.getLine(), element.getColumn())

    def invalid(self, element: Element, message: str, hint: str | None = None) -> SpecError:
        """Return the error for an element that breaks the rules of SBML."""
        return SpecError._of("E601", message, self.span(element), hint)

    def unsupported(self, element: Element, feature: str, detail: str) -> SpecError:
        """Return the error for an element that uses valid SBML which compartc cannot represent."""
        return unsupported(feature, detail, self.span(element))

    def warn(self, code: str, element: Element, message: str, hint: str | None = None) -> None:
        self.warnings.append(Diagnostic(code, message, self.span(element), hint))


def child_nodes(node: Element) -> list[Element]:
    """Return the children of an XML or MathML node."""
    return [node.getChild(n) for n in range(node.getNumChildren())]


def unsupported(feature: str, detail: str, span: Span) -> SpecError:
    return SpecError._of("E602", f"{feature} are not supported: {detail}", span)


def parse(data: bytes, name: str) -> Document:
    """Parse an SBML file, and raise if libSBML finds an error that could affect its numbers."""
    libsbml = require("libsbml", "sbml", "reading SBML")
    source = Source(name, _decoded(data, name))
    # The text is Unicode by now, whatever its declaration says. Line numbers stay as they are.
    body = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), source.text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    _SafetyCheck(source).read(text)
    document = Document(source, libsbml, libsbml.readSBMLFromString(text))
    if document.root.getLevel() == 1:
        raise document.unsupported(document.root, "SBML Level 1 files", "convert this one to Level 2 or 3")
    log = [document.root.getError(n) for n in range(document.root.getNumErrors())]
    if faults := [_diagnostic(document, error) for error in log if _affects_numbers(error)]:
        raise SpecError(*faults[:20])
    if document.model is None:
        raise document.invalid(document.root, "the SBML file holds no model")
    return document


def _decoded(data: bytes, name: str) -> str:
    """Return the file's text in the encoding that it declares, with Unix line ends."""
    exported_as = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    encoding = exported_as[1].decode() if exported_as else "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif encoding.lower().startswith("utf"):
        # A declaration that reads as ASCII is not in UTF-16, whatever it says.
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
        text.encode()
    except (LookupError, UnicodeError) as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        message = f"the file is not text in the encoding `{encoding.removesuffix('-sig')}`"
        raise SpecError._of("E601", message, Span(Source(name), line)) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"\A(\s+)(<\?xml[^>]*\?>)", r"\2\1", text)


def _tag_span(source: Source, line: int, column: int) -> Span:
    """Return the span of the tag nearest to a parser's position, which the rewritten declaration may have shifted."""
    line = min(max(line, 1), len(source.lines))
    text = source.lines[line - 1]
    tag = _TAG.search(text, column) or _TAG.search(text)
    return Span(source, line, tag.start() + 1, len(tag[0])) if tag else Span(source, line)


def _affects_numbers(error: Element) -> bool:
    """Say whether one of libSBML's messages must stop the import.

    Published files often have errors in their notes, annotations or layout, which change no number.
    """
    about_text = 10_307 <= error.getErrorId() <= 10_309 or error.getErrorId() // 100 in (104, 108)
    about_layout = error.getPackage() in _PACKAGES_WITHOUT_MEANING or bool(
        re.search(r"The L3 package '(layout|render)", error.getMessage())
    )
    return bool(error.isError() or error.isFatal()) and not about_text and not about_layout


def _diagnostic(document: Document, error: Element) -> Diagnostic:
    # libSBML states the rule, then its reference, and last what this file did.
    detail = " ".join(re.split(r"Reference:.*\n", error.getMessage())[-1].split())
    return Diagnostic("E601", f"invalid SBML: {detail or error.getShortMessage()}", document.span(error))


class _SafetyCheck:
    """Scans the XML before libSBML does, and refuses a DOCTYPE, very deep nesting and unsupported packages."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._open_tags: list[str] = []
        self._annotation_depth = 0
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end

    def read(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            span = Span(self._source, error.lineno, error.offset + 1)
            message = f"the file is not well-formed XML: {expat.ErrorString(error.code)}"
            raise SpecError._of("E601", message, span) from None

    def _here(self) -> Span:
        return _tag_span(self._source, self._parser.CurrentLineNumber, self._parser.CurrentColumnNumber)

    def _doctype(self, *_: object) -> None:
        raise unsupported("DOCTYPE declarations", "their entities could read other files", self._here())

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self._open_tags and tag != "sbml":
            raise SpecError._of("E601", f"the file is XML but not SBML: it starts with `<{tag}>`", self._here())
        self._open_tags.append(tag)
        self._annotation_depth += tag in ("annotation", "notes")
        if len(self._open_tags) > _DEEPEST:
            raise SpecError._of("E601", f"the XML is nested more than {_DEEPEST:,} deep", self._here())
        if self._annotation_depth or tag == "sbml":
            return
        for qualified in (name, *attributes, attributes.get("definitionURL", "")):
            package = _PACKAGE.match(qualified)
            if package and package[1] not in _PACKAGES_WITHOUT_MEANING:
                raise unsupported("SBML packages", f"the model uses `{package[1]}`", self._here())
            if "/symbols/distrib/" in qualified:
                raise unsupported("SBML packages", "the model uses `distrib`", self._here())

    def _end(self, _: str) -> None:
        self._annotation_depth -= self._open_tags.pop() in ("annotation", "notes")
