"""Every expression node knows its place in the source."""

from pathlib import Path

from compartc._base.errors import Source
from compartc._front.checking.checker import check
from compartc._front.loading import shipped_specs
from compartc._model.expression import Subscript
from compartc._model.rewriting import map_formulas
from compartc._model.walk import map_children, nodes, substitute_variables

SPEC = """
index age = 1..2
compartments S[age]
flow f[a in age]: S[a] -> @ S[a]
output y[a in age] = if not t > 1 then (2 + pi) * exp( -S[a] ) else sum(S[b]^a for b in age) - rate(f[a])
"""


def excerpts(root):
    return [n.span.source.lines[n.span.line - 1][n.span.column - 1 :][: n.span.length] for n in nodes(root)]


def test_a_span_covers_the_text_of_its_node_and_survives_rewriting():
    value = check(Source("", SPEC), Path()).outputs[0].value
    assert excerpts(value) == [
        SPEC.splitlines()[-1].partition(" = ")[2],
        *("not t > 1", "t > 1", "t", "1"),
        *("(2 + pi) * exp( -S[a] )", "2 + pi", "2", "pi", "exp( -S[a] )", "-S[a]", "S[a]"),
        *("sum(S[b]^a for b in age) - rate(f[a])", "sum(S[b]^a for b in age)", "S[b]^a", "S[b]", "a"),
        *("rate(f[a])", "rate(f[a])"),
    ]
    assert excerpts(map_children(value, lambda child: child)) == excerpts(value)
    assert excerpts(substitute_variables(value, {"a": Subscript(None, 1)})) == excerpts(value)
    moved = check(Source("", "\n" + SPEC), Path()).outputs[0].value
    assert (moved, hash(moved)) == (value, hash(value))


def test_every_node_of_a_checked_model_has_a_span():
    extra = """
    param p[age] = [1, 2 * q], q = 1, r[age] = [1, 2]
    flow g[a in age if a > 1 and t < 3 < q]: S[a] -> @ -p[a] * r[a] per capita
    flow h[a in age]: S[a] -> after q in 2 stages
    event every 2: S[a in age if a != 1] = sum(a - b for b in age if q > 0) + sum(S) + rate(g, h)
    """
    sources = [(path.read_text(encoding="utf-8"), path.parent) for path in shipped_specs().values()]
    seen = []
    for text, folder in [(SPEC + extra, Path()), *sources]:
        map_formulas(check(Source("", text), folder), lambda node, _: seen.extend(nodes(node)) or node)
    assert len(seen) > 500
    assert [node for node in seen if node.span is None] == []
