import itertools
import random
import re
from xml.etree import ElementTree

import networkx as nx
import pygraphviz
import pytest

import compartc
from compartc._diagram.layout import lay_out

MODELS = "sir sis seir ross_macdonald dengue_fogging dengue_aquatic dengue_mechanical"
OWN = "cholera tuberculosis strains hospital ages pairs patches"


def layout(model, **options):
    return lay_out(model.diagram(**options)._graph)


def assert_clear(laid_out):
    """No label or box touches another, and no line runs through either."""
    rects = [*laid_out.boxes.values(), *(each.label for each in laid_out.routed if each.label)]
    for a, b in itertools.combinations(rects, 2):
        assert a.right <= b.left or b.right <= a.left or a.bottom <= b.top or b.bottom <= a.top
    for curve, rect in itertools.product((c for each in laid_out.routed for c in each.curves), rects):
        assert not rect.padded(-1).contains(curve.samples).any()


def words(diagram):
    root = ElementTree.fromstring(diagram.to_svg())
    return "".join(each.text for each in root.iter("{http://www.w3.org/2000/svg}text"))


@pytest.mark.parametrize("name", f"{MODELS} {OWN}".split())
@pytest.mark.parametrize("labels", ["rates", "names"])
def test_nothing_overlaps(load, name, labels):
    assert_clear(layout(load(name), labels=labels))


@pytest.mark.parametrize("name", ["ages", "patches"])
def test_nothing_overlaps_when_expanded(load, name):
    assert_clear(layout(load(name), expand=True))


def random_model(seed, size):
    chance = random.Random(seed)
    names = [f"X{i}" for i in range(size)]
    infected = chance.sample(names, 2)
    lines = [f"compartments {', '.join(names)}", f"infected {', '.join(infected)}", "param mu", "param beta_h"]
    pairs = [(names[chance.randrange(max(0, i - 3), i)], names[i]) for i in range(1, size)]
    pairs += [chance.sample(names, 2) for _ in range(size // 3)]
    lines += [f"flow {a} -> {b} @ {chance.choice(['mu', f'beta_h * {infected[0]}'])} * {a}" for a, b in pairs]
    lines += [f"flow {name} -> @ mu * {name}" for name in chance.sample(names, size // 2)]
    return compartc.loads("\n".join(lines))


@pytest.mark.parametrize(("seed", "size"), [*((seed, 7) for seed in range(8)), (0, 14), (0, 28)])
def test_nothing_overlaps_in_generated_models(seed, size):
    assert_clear(layout(random_model(seed, size)))


def test_each_population_is_a_row_from_left_to_right(load):
    boxes = layout(load("dengue_fogging")).boxes
    for row in (["S_h", "E_h", "I_h", "R_h"], ["S_v", "E_v", "I_v"]):
        assert len({boxes[name].top for name in row}) == 1
        assert sorted(row, key=lambda name: boxes[name].left) == row
    assert boxes["S_h"].bottom < boxes["S_v"].top


def test_the_course_of_infection_orders_the_boxes_not_the_declaration():
    flows = "flow R -> S @ R\nflow I -> R @ I\nflow E -> I @ E\nflow S -> E @ S * I"
    boxes = layout(compartc.loads(f"compartments E, I, R, S\ninfected E, I\n{flows}")).boxes
    assert sorted(boxes, key=lambda name: boxes[name].left) == list("SEIR")


def test_the_graph_knows_drivers_from_totals(load):
    graph = load("dengue_fogging").graph()
    assert isinstance(graph, nx.MultiDiGraph) and len(graph) == 7
    driven = {(a, b): drivers for a, b, drivers in graph.edges(data="drivers") if drivers}
    assert driven == {("S_h", "E_h"): ("I_v",), ("S_v", "E_v"): ("I_h",)}
    assert [name for name, infected in graph.nodes(data="infected") if infected] == ["E_h", "I_h", "E_v", "I_v"]
    assert list(graph.nodes["S_v"]["births"].values()) == ["A_v"]
    assert list(graph.nodes["R_h"]["deaths"].values()) == ["mu_h * R_h"]


def test_a_reservoir_is_a_population_of_its_own(load):
    graph = load("cholera").graph()
    assert graph["I"]["W"]["shedding"]["kind"] == "production"
    assert graph["S"]["I"]["drinking"]["drivers"] == ("W",)
    assert dict(graph.nodes(data="population")) == {"S": 0, "I": 0, "R": 0, "W": 1}
    assert load("ages").graph(expand=True).has_edge("S[child]", "S[adult]")


def test_options_choose_what_is_written(load):
    model = load("seir")
    assert "β" in words(model.diagram()) and "μ" in words(model.diagram())
    assert "μ" not in words(model.diagram(births_and_deaths=False))
    assert "infection" in words(model.diagram(labels="names"))
    assert words(model.diagram(labels="none")) == "SEIR"
    assert model.diagram().to_svg().count('class="node infected"') == 2
    with pytest.raises(compartc.UsageError, match="rates"):
        model.diagram(labels="rate")


def test_a_long_rate_goes_to_the_key(load):
    assert words(load("hospital").diagram()).count("r1") == 2


def test_every_format_is_written_with_no_graphviz_on_the_path(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.chdir(tmp_path)
    for extension, start in {"png": b"\x89PNG", "pdf": b"%PDF", "dot": b"digraph"}.items():
        assert cli("diagram", "sir", "-o", f"d.{extension}").code == 0
        assert (tmp_path / f"d.{extension}").read_bytes().startswith(start)
    assert cli("diagram", "sir").code == 0 and (tmp_path / "sir.svg").read_text().startswith("<svg")
    assert cli("diagram", "sir", "-o", "d.gif").code == 2


@pytest.mark.parametrize("expand", [False, True])
def test_text_stays_text(hostile, expand, capfd):
    diagram = hostile.diagram(expand=expand)
    tags = {each.tag.partition("}")[2] for each in ElementTree.fromstring(diagram.to_svg()).iter()}
    assert tags == {"svg", "title", "rect", "g", "path", "text"}
    graph = pygraphviz.AGraph(string=diagram.to_dot())
    routed = graph.draw(format="svg", prog="dot").decode()
    assert len(re.findall('class="node"', routed)) == (13 if expand else 5)
    assert "rror" not in capfd.readouterr().err
    assert ("&lt;b&gt;:x" in routed) == expand
