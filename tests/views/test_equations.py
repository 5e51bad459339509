import csv
import json
import pickle
import random

import pytest
import sympy

import compartc


def symbols(names):
    return [sympy.Symbol(name) for name in names.split()]


def test_dengue_fogging_has_the_fourteen_transitions_of_its_paper(load):
    S, E, I, R, Sv, Ev, Iv = symbols("S_h E_h I_h R_h S_v E_v I_v")
    A, mu, beta, phi, gamma, tau = symbols("A_h mu_h beta_h phi_h gamma_h tau")
    Av, muv, theta, betav, phiv = symbols("A_v mu_v theta_v beta_v phi_v")
    N = S + E + I + R
    table = {
        (("S_h", 1),): A,
        (("S_h", -1), ("E_h", 1)): (1 - tau) * beta * S * Iv / N,
        (("E_h", -1), ("I_h", 1)): phi * E,
        (("I_h", -1), ("R_h", 1)): gamma * I,
        (("S_v", 1),): Av,
        (("S_v", -1), ("E_v", 1)): (1 - tau) * betav * Sv * I / N,
        (("E_v", -1), ("I_v", 1)): phiv * Ev,
        **{((x.name, -1),): mu * x for x in (S, E, I, R)},
        **{((x.name, -1),): (muv + theta) * x for x in (Sv, Ev, Iv)},
    }
    rows = load("dengue_fogging").transitions()
    assert len(rows) == len(table) == 14
    assert {tuple(row.change.items()): row.rate for row in rows} == table


def test_equations_are_a_mapping_of_plain_sympy():
    model = compartc.loads("""
        compartments S, E, I, P
        param beta
        param gamma
        let N = S + E + I
        flow S + I -> E + I @ beta * S * I / N
        flow 2 E -> P @ gamma * E^2 * exp(-t)
    """)
    S, E, I, beta, gamma, t = symbols("S E I beta gamma t")
    infection, pairing = beta * S * I / (S + E + I), gamma * E**2 * sympy.exp(-t)
    assert dict(model.equations()) == {"S": -infection, "E": infection - 2 * pairing, "I": 0, "P": pairing}
    assert model.equations()["S"].subs({"beta": 3, "S": 1, "E": 1, "I": 1}) == -1
    assert pickle.loads(pickle.dumps(model.equations())) == model.equations()
    assert model.transitions()[-1].change == {"E": -2, "P": 1}


def random_strata(seed):
    pick = random.Random(seed).choice

    def place():
        return f"{pick('XY')}[{pick(['a', 'b', 'a + 1', 'b - 1', 'v'])}, {pick(['a', 'b', 'u'])}]"

    lines = ["index k = u, v, w", "compartments X[k, k], Y[k, k], D", "param m[k, k]", "param r[k]"]
    for i in range(3):
        condition = "a != w and b != u" + pick(["", " and a != b", " and a > u", " and a + 1 == b"])
        rate = pick(["m[a, b]", "m[b, a] * sum(r[c] * X[c, a] for c in k)", "r[a] * r[b] * D"])
        lines.append(f"flow f{i}[a in k, b in k if {condition}]: {pick([place(), 'D'])} -> 2 {place()} @ {rate}")
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(25))
def test_a_compact_equation_is_the_expanded_one_at_every_member(seed):
    spec = random_strata(seed)
    equations = compartc.loads(spec).equations()
    document = equations.to_dict()
    # Each printed formula goes back into the language, as the rate at which a copy of its family grows.
    for key, formula in document["equations"].items():
        domain = f"[{document['domains'][key]}]" if key != "D" else ""
        spec += (
            f"\ncompartments copy{key[0]}{'[k, k]' * (key != 'D')}\nflow g{key[0]}{domain}: -> copy{key} @ {formula}"
        )
    copies = compartc.loads(spec).equations()
    for name, expanded in equations.items():
        assert sympy.expand(copies[f"copy{name}"] - expanded) == 0


def test_families_print_on_one_line_unless_expanded(load):
    model = load("ages")
    lines = [line for line in str(model.equations()).splitlines() if "/dt" in line]
    assert [line.split()[0] for line in lines] == [f"d{x}[a]/dt" for x in ["S", "E_1", "E_2", "E_3", "I", "R", "V"]]
    assert "(if a != child then alpha * S[a - 1] else 0)" in lines[0]
    assert str(model.equations(expand=True)).count("/dt") == len(model.equations()) == 21
    assert "move 0.4 * S[senior] from S[senior] to V[senior]" in str(model.transitions())
    assert "sum(m[q, p] * S[q] for q in patch if" in str(load("patches").equations())


def test_json_formulas_need_no_definitions(cli):
    equations = json.loads(cli("equations", "sir", "--json").out)["equations"]
    assert equations["I"] == "beta * S * I / (S + I + R) - gamma * I"
    first = json.loads(cli("transitions", "sir", "--json").out)["transitions"][0]
    assert (first["name"], first["change"]) == ("infection", {"S": -1, "I": 1})
    assert first["rate"] == "beta * S * I / (S + I + R)"


def test_lets_that_would_explode_stay_named():
    chain = "\n".join(f"let a{i + 1} = a{i} + a{i}" for i in range(30))
    model = compartc.loads(f"compartments X\nlet a0 = X\n{chain}\nflow X -> @ a30")
    document = model.equations().to_dict()
    assert document["equations"] == {"X": "-a30"} and document["lets"]["a30"] == "a29 + a29"


def test_files_take_the_form_of_their_extension(cli, tmp_path):
    for name in ("t.csv", "t.md", "t.tex"):
        assert cli("transitions", "dengue_fogging", "-o", tmp_path / name).code == 0
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header[:3] == ["name", "change", "rate"] and len(rows) == 14
    assert "| `I_h - 1, R_h + 1` | `gamma_h * I_h` |" in (tmp_path / "t.md").read_text()
    assert (tmp_path / "t.tex").read_text().startswith(r"\documentclass")
    assert r"\frac{dR}{dt} & = \gamma \,I" in cli("equations", "sir", "--latex").out
    assert cli("equations", "sir", "--latex", "--json").code == 2
    assert cli("equations", "sir", "-o", tmp_path / "t.docx").code == 2
