"""What import cannot reproduce is refused by name, at its line of the XML."""

import re

import pytest
from sbml_files import Builder, libsbml

import compartc


def base(version=2):
    sbml = Builder(3, version)
    sbml.species("A", 10)
    sbml.parameter("k", 0.5, constant=False)
    sbml.reaction("r", {"A": 1}, {}, "k * A")
    return sbml


def refusal(text):
    """The first diagnostic, and the line that it points to."""
    with pytest.raises(compartc.SpecError) as caught:
        compartc.loads(text)
    found = caught.value.diagnostics[0]
    return found, text.split("\n")[found.line - 1]


def math(formula):
    return libsbml.parseL3Formula(formula)


def doubling(sbml):
    sbml.function("f0", "lambda(x, x + x)")
    for n in range(1, 8):
        sbml.function(f"f{n}", f"lambda(x, f{n - 1}(f{n - 1}(x)))")
    sbml.rule("y", "f7(A)")


def test_functions_that_add_up_to_a_great_depth_are_refused():
    sbml = base(version=1)
    sbml.function("f", "lambda(x, " + "sin(" * 50 + "x" + ")" * 51)
    sbml.rule("y", "f(" * 40 + "A" + ")" * 40)
    found, _ = refusal(sbml.text())
    # Whether the reader or the checker meets its limit first depends on the version of Python.
    assert found.code in ("E602", "E231") and "nested" in found.message


FAULTS = [
    (lambda s: s.model.createAlgebraicRule().setMath(math("k - 1")), "E602", "algebraic rules", "<algebraicRule"),
    (lambda s: s.model.getReaction(0).setFast(True), "E602", "fast reactions", "<reaction"),
    (lambda s: s.rule("y", "delay(A, 1)"), "E602", "delays", "<assignmentRule"),
    (lambda s: s.event("e", "A < 1", k="1").createDelay().setMath(math("k")), "E602", "delays", "<delay"),
    (lambda s: s.rate_rule("cell", "1"), "E602", "varying compartments", "<rateRule"),
    (lambda s: s.rule("cell", "1 + A"), "E602", "varying compartments", "<assignmentRule"),
    (lambda s: s.event("e", "A < 1", cell="2"), "E602", "varying compartments", "<eventAssignment"),
    (lambda s: (s.rule("cell", "k"), s.event("e", "A < 1", k="2")), "E602", "varying compartments", "<assignmentRule"),
    (lambda s: s.parameter("p", float("inf")), "E602", "INF", "<parameter"),
    (lambda s: [s.event(e, "A < 1", priority=1, k=n) for e, n in ("a1", "b2")], "E602", "random order", "<event"),
    (lambda s: [s.event(e, "A < 1", priority="A", k=n) for e, n in ("a1", "b2")], "E602", "priorities", "<event"),
    (doubling, "E602", "formulas this large", "<assignmentRule"),
    (lambda s: s.rule("y", "kk"), "E601", "`kk`", "<assignmentRule"),
    (lambda s: s.rule("y", "g(1)"), "E601", "`g` is not defined", "<assignmentRule"),
    (
        lambda s: (s.function("g", "lambda(x, g(x))"), s.rule("y", "g(1)")),
        "E601",
        "calls itself",
        "<functionDefinition",
    ),
    (
        lambda s: (s.function("g", "lambda(x, x)"), s.rule("y", "g(1, 2)")),
        "E601",
        "takes 1 argument",
        "<assignmentRule",
    ),
    (lambda s: s.parameter("A", 1), "E601", "declared twice", "<parameter"),
    (lambda s: (s.rule("k", "1"), s.initial("k", "2")), "E601", "has an assignment rule", "<assignmentRule"),
    (lambda s: s.rate_rule("A", "1"), "E601", "both a rule and a reaction", "<speciesReference"),
    (lambda s: s.model.getReaction(0).unsetKineticLaw(), "E601", "no kinetic law", "<reaction"),
    (
        lambda s: s.model.getReaction(0).getReactant(0).unsetStoichiometry(),
        "E601",
        "no stoichiometry",
        "<speciesReference",
    ),
    (lambda s: (s.rule("y", "z + A"), s.rule("z", "y")), "E203", "depends on itself", "<parameter"),
    (lambda s: s.initial("k", "1 / 0"), "E211", "not a finite number", "<parameter"),
]


@pytest.mark.parametrize(("change", "code", "words", "tag"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_fault_is_named_and_placed(change, code, words, tag):
    sbml = base(version=1)
    change(sbml)
    found, line = refusal(sbml.text())
    assert (found.code, line.split()[0].rstrip(">")) == (code, tag)
    assert words in found.message


def with_package(package, attribute):
    namespace = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1" p:required="false"'
    return base(1).text().replace("<sbml ", f"<sbml {namespace} ").replace("</model>", f"{attribute}</model>")


@pytest.mark.parametrize("package", ["comp", "fbc", "qual", "distrib", "unheard_of"])
def test_packages_are_refused(package):
    found, line = refusal(with_package(package, "<p:listOfThings/>"))
    assert f"uses `{package}`" in found.message
    assert "listOfThings" in line


def test_layout_is_no_reason_to_refuse():
    assert compartc.loads(
        with_package("layout", "<p:listOfLayouts><p:layout p:id='a'/></p:listOfLayouts>")
    ).compartments


def test_an_entity_cannot_read_another_file(tmp_path):
    other = tmp_path / "other.txt"
    other.write_text("private")
    text = base().text().replace("<sbml ", f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{other.as_uri()}">]>\n<sbml ')
    found, _ = refusal(text.replace('<model id="test">', '<model id="test"><notes>&e;</notes>'))
    assert "DOCTYPE" in found.message
    assert "private" not in str(found)


@pytest.mark.parametrize("quotes", [("&quot;", "&quot;"), ("“", "”")])
def test_an_annotation_cannot_read_another_file(tmp_path, quotes):
    (tmp_path / "data.csv").write_text("day,x\n0,1\n9,2\n")
    statement = f"output x = step({quotes[0]}{tmp_path / 'data.csv'}{quotes[1]}, 1, 2)"
    text = compartc.load("sis").to_sbml().replace("infected I", statement)
    found, line = refusal(text)
    assert "is not one that export writes" in found.message
    assert "<statement" in line


def test_a_stale_annotation_is_an_error_at_its_line():
    found, line = refusal(compartc.load("sis").to_sbml().replace("infected I", "infected Gone"))
    assert "`Gone`" in found.message
    assert "<statement" in line


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<?xml version='1.0'?><html/>", "not SBML"),
        ("<sbml><model></sbml>", "not well-formed"),
        ('<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>', "Level 1"),
        ('<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"/>', "no model"),
        ("<sbml>" + "<a>" * 50_000, "nested more than"),
    ],
    ids=lambda value: value[:20],
)
def test_files_that_are_no_model(text, words):
    assert words in refusal(text)[0].message


def test_no_damage_to_one_line_gives_a_traceback():
    sbml = base()
    sbml.function("f", "lambda(x, piecewise(x, x > 1, 2))")
    sbml.rule("y", "f(A) / log(2, k)")
    sbml.event("e", "A < 1", priority=1, k="k^2")
    lines = sbml.text().split("\n")
    refused = 0
    for number, line in enumerate(lines):
        without_one = (line.replace(attribute, "") for attribute in re.findall(r' \w+="[^"]*"', line))
        for damaged in ("", line + line, *without_one):
            try:
                compartc.loads("\n".join([*lines[:number], damaged, *lines[number + 1 :]]))
            except compartc.SpecError:
                refused += 1
    assert refused > len(lines)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(tmp_path, encoding):
    sbml = base()
    sbml.model.setName("Modèle")
    text = sbml.text().replace("UTF-8", encoding.removesuffix("-sig")).replace("\n", "\r\n")
    (tmp_path / "m.xml").write_bytes(text.encode(encoding))
    assert compartc.load(tmp_path / "m.xml").description == "Modèle"


def test_a_constraint_is_not_dropped_in_silence():
    sbml = base()
    sbml.model.createConstraint().setMath(math("A > 1"))
    assert ["constraint" in warning.message for warning in sbml.load().warnings] == [True]


def test_a_fault_in_a_run_points_into_the_xml():
    sbml = base()
    sbml.reaction("bad", {}, {"A": 1}, "ln(1 - time)")
    with pytest.raises(compartc.SimulationError) as caught:
        sbml.load().simulate(until=2)
    assert "<" in sbml.text().split("\n")[caught.value.diagnostics[0].line - 1]
    assert 'id="bad"' in str(caught.value)
