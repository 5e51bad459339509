"""A Pygments lexer for specs, registered under the name `cmp`."""

from __future__ import annotations

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from compartc._front.checking.formulas import SPECIAL_FUNCTIONS
from compartc._front.syntax.tokens import STATEMENTS
from compartc._model.functions import FUNCTIONS
from compartc._model.notation import RESERVED
from compartc._model.units import UNIT_WORDS

_CLAUSES = "after|at|by|every|from|move|of|to|until|when|with"
_INDENTED_KEYWORD = bygroups(Whitespace, Keyword)  # type: ignore[no-untyped-call]


class CmpLexer(RegexLexer):
    """Colours a spec without the parser, so that text with syntax errors is coloured too."""

    name = "compartc"
    aliases: ClassVar[list[str]] = ["cmp", "compartc"]
    filenames: ClassVar[list[str]] = ["*.cmp"]

    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (r"#.*", Comment.Single),
            (rf"^([^\S\n]*)({'|'.join(STATEMENTS)})\b(?![^\S\n]*[+*/,)=])", _INDENTED_KEYWORD),
            (r'"([^"\\\n]|\\.)*"|[“„”][^“”"\n]*[“”"]', String),
            (r"per\s+capita\b|otherwise(?=\s*(@|after\b))|stages?\b(?=\s*($|[\"#]))", Keyword),
            (rf"(?<=[\d)\]] )({'|'.join(sorted(UNIT_WORDS))})\b|per\s+\w+", Keyword.Type),
            (r"with\s+sd\b|at\s+equilibrium\b", Keyword),
            (r"t\b", Name.Builtin),
            (words(RESERVED, suffix=r"\b"), Keyword),
            # These are also ordinary names, but a name is not followed by a value.
            (rf"({_CLAUSES})\b(?=[^\S\n]+[\w(.])", Keyword),
            (words((*FUNCTIONS, *SPECIAL_FUNCTIONS, "labels"), suffix=r"(?=\s*\()"), Name.Function),
            (r"(\d+(_\d+)*(\.(?!\.)\d*)?|\.\d+)([eE][-+]?\d+)?", Number),
            (r"\w+(\.[^\W\d]\w*)*", Name),
            (r"[][(),:]", Punctuation),
            (r"\n|[^\S\n]+", Whitespace),
            (r"->|\.\.|.", Operator),
        ]
    }
