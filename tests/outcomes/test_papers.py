"""The equilibria, polynomials and branching processes that the five papers print."""

import functools

import numpy as np
import pytest
import sympy
from outcomes.formulas import formula, margin, same

import compartc


@functools.cache
def equilibria(name):
    return compartc.load(name).equilibria()


@pytest.fixture(scope="module")
def fogging():
    return compartc.load("dengue_fogging").extinction()


def digits(*printed):
    """Numbers that must agree to the last digit printed."""
    return [pytest.approx(float(text), abs=0.51 * 10.0 ** _last_place(text)) for text in printed]


def _last_place(text):
    mantissa, _, exponent = text.partition("e")
    return int(exponent or 0) - len(mantissa.partition(".")[2])


def test_laura_biological_equations_3_to_5():
    free, endemic = equilibria("dengue_biological")
    assert list(map(str, free.expressions.values())) == ["N_H", "0", "0", "N_V", "0"]
    assert free.conditions == ()
    excess = "(b^2*N_V*beta_H*beta_V - gamma_H*N_H*mu_V - N_H*mu_H*mu_V)"
    hosts, vectors = "(b*N_V*beta_H + N_H*mu_H)", "(b*mu_H*beta_V + gamma_H*mu_V + mu_H*mu_V)"
    printed = {
        "S_H": f"{vectors}*N_H^2 / (beta_V*{hosts}*b)",
        "I_H": f"mu_H*N_H*{excess} / (beta_V*{hosts}*(mu_H + gamma_H)*b)",
        "R_H": f"gamma_H*N_H*{excess} / (beta_V*{hosts}*(mu_H + gamma_H)*b)",
        "S_V": f"mu_V*{hosts}*(mu_H + gamma_H) / (b*beta_H*{vectors})",
        "I_V": f"mu_H*{excess} / (b*beta_H*{vectors})",
    }
    for name, text in printed.items():
        assert same(endemic.expressions[name], text)
        assert sympy.count_ops(endemic.expressions[name]) <= sympy.count_ops(formula(text))
    [condition] = endemic.conditions
    assert same(margin(condition), excess)


def test_laura_mechanical_equations_13_to_15():
    free, endemic = equilibria("dengue_mechanical")
    assert list(map(str, free.expressions.values())) == ["N_H", "0", "0", "N_V", "0"]
    excess = "(n^2*N_V*beta_H*beta_V - (gamma_H + mu_H)*N_H*mu_V + (n - 1)*N_V*mu_V*beta_M)"
    hosts = "(n^2*N_V*beta_H*beta_V + n*N_H*mu_H*beta_V + (n - 1)*N_V*mu_V*beta_M)"
    vectors, bites = "(n*mu_H*beta_V + gamma_H*mu_V + mu_H*mu_V)", "(n^2*beta_H*beta_V + (n - 1)*mu_V*beta_M)"
    printed = {
        "S_H": f"N_H^2*{vectors} / {hosts}",
        "I_H": f"mu_H*N_H*{excess} / ({hosts}*(mu_H + gamma_H))",
        "R_H": f"gamma_H*N_H*{excess} / ({hosts}*(mu_H + gamma_H))",
        "S_V": f"mu_V*{hosts}*(mu_H + gamma_H) / ({bites}*{vectors})",
        "I_V": f"n*mu_H*beta_V*{excess} / ({bites}*{vectors})",
    }
    assert all(same(endemic.expressions[name], text) for name, text in printed.items())
    [condition] = endemic.conditions
    assert same(margin(condition), excess)
    assert list(endemic.values.values()) == digits("69.14327", "0.3641850", "930.4925", "498.9098", "1.090173")


def test_laura_peaks():
    for name, peak in (("dengue_biological", "264.42"), ("dengue_mechanical", "371.07")):
        assert list(compartc.load(name).sweep({"N_V": [500]}, "peak(I_H)")["peak(I_H)"]) == digits(peak)


def test_phaijoo_endemic_state():
    _, endemic = equilibria("dengue_biting")
    short = {"alpha": "b*h_beta*A/(h_n*m_mu)", "beta": "h_mu + h_gamma", "gamma": "b*m_beta", "delta": "m_mu"}
    short = {name: formula(text) for name, text in short.items()}
    printed = {
        "h_s": "h_n * (h_mu*gamma + beta*delta) / (gamma*(h_mu + alpha))",
        "h_i": "h_n * h_mu*(alpha*gamma - beta*delta) / (beta*gamma*(h_mu + alpha))",
        "m_i": "A/m_mu * h_mu*(alpha*gamma - beta*delta) / (alpha*(h_mu*gamma + beta*delta))",
    }
    assert all(same(endemic.expressions[name], formula(text, **short)) for name, text in printed.items())
    [condition] = endemic.conditions
    assert same(margin(condition), formula("h_n*m_mu*(alpha*gamma - beta*delta)", **short))
    swept = compartc.load("dengue_biting").sweep({"b": [0.25]}, [f"equilibrium({name})" for name in "xyz"])
    assert [values[0] for values in swept.values.values()] == digits("0.1556667", "2.345704e-4", "8.203179e-4")


def test_nasution_disease_free_states():
    without, present, endemic = equilibria("dengue_aquatic")
    assert [e.kind for e in (without, present, endemic)] == ["disease-free", "disease-free", "endemic"]
    assert list(map(str, without.expressions.values())) == ["N_h", "0", "0", "0", "0", "0"]
    excess = "(eta*k*q_m - eta*mu_m - mu_a*mu_m)"
    assert same(present.expressions["A_m"], f"C*{excess} / (k*q_m*eta)")
    assert same(present.expressions["S_m"], f"C*{excess} / (k*q_m*mu_m)")
    assert same(margin(*present.conditions), excess)
    assert [present.values["A_m"], present.values["S_m"]] == digits("18075", "20657.14")


def test_nasution_only_the_state_without_mosquitoes_exists_below_the_offspring_threshold():
    model = compartc.load("dengue_aquatic").with_values(q_m=0.5)
    [only] = found = model.equilibria()
    assert only.stable
    assert only.values["A_m"] == 0
    assert [e.kind for e in found.absent] == ["disease-free", "endemic"]
    with pytest.warns(compartc.CompartcWarning, match="dies out"):
        assert model.extinction().probability == 1


@pytest.mark.parametrize(("name", "reach"), [("dengue_intrinsic", "zeta_H"), ("dengue_incubation", "zeta_H*(1 - c)")])
def test_tumilaar_equations_9_to_15(name, reach):
    free, endemic = equilibria(name)
    short = {"zeta": formula("b*zeta_V*(1 - z)/delta_V"), "L": formula("(delta_H + r)/delta_H")}
    short["A"] = formula(f"b^2*{reach}*zeta_V*(1 - z)*D/(delta_V*N_T) / (delta_V*(delta_H + r))")
    assumed = {sympy.Symbol("alpha"): sympy.Symbol("delta_H"), sympy.Symbol("epsilon"): 0}
    state = {sympy.Symbol(compartment): value for compartment, value in endemic.expressions.items()}

    def is_printed(derived, text):
        return same(derived.xreplace(state).xreplace(assumed), formula(text, **short))

    assert is_printed(endemic.expressions["S_H"], "N_T * (L + zeta)/(zeta + L*A)")
    assert is_printed(endemic.expressions["I_H"], "N_T * (A - 1)/(zeta + L*A)")
    assert is_printed(endemic.expressions["I_V"], "D/delta_V * zeta*(A - 1)/(A*(zeta + L))")
    q, zk = free.factors[-1].coefficients
    assert is_printed(q, "r + delta_H + delta_V")
    assert is_printed(zk, "delta_V*(r + delta_H)*(1 - A)")
    *linear, cubic = endemic.factors
    assert sorted(str(*factor.coefficients) for factor in linear) == ["delta_H", "delta_V"]
    v0, v1, v2 = cubic.coefficients
    assert is_printed(v0, "delta_H*(zeta + L*A)/(zeta + L) + delta_H*L + delta_V*A*(zeta + L)/(zeta + L*A)")
    assert is_printed(
        v1,
        "delta_H^2*L*(zeta + L*A)/(zeta + L) + delta_V*delta_H*A + (A - 1)*delta_V*delta_H*zeta*L/(zeta + L*A)",
    )
    assert is_printed(v2, "delta_V*delta_H^2*L*(A - 1)")
    assert list(map(margin, cubic.routh_hurwitz)) == [v0, v1, v2, v0 * v1 - v2]
    assert all(cubic.satisfied)
    assert (free.stable, endemic.stable) == (False, True)


def test_tumilaar_numbers():
    _, endemic = equilibria("dengue_intrinsic")
    shares = [endemic.values["S_H"] / 1e4, endemic.values["I_H"] / 1e4, endemic.values["I_V"] / 1e5]
    assert shares == digits("0.0268488", "1.1414e-4", "4.724e-4")
    assert list(endemic.factors[-1].values) == digits("0.4058623", "6.001249e-4", "3.356072e-5")
    for name, printed in (("dengue_intrinsic", "-6.3914e-4 9.0853e-3"), ("dengue_incubation", "-4.5229e-4 7.5620e-3")):
        slowest = next(value for value in equilibria(name)[1].eigenvalues if value.imag > 0)
        assert [slowest.real, slowest.imag] == digits(*printed.split())


HAT = formula("beta_v * (A_v/(mu_v + theta_v)) / (A_h/mu_h)")


def test_lahodny_disease_free_state_and_threshold():
    free, endemic = equilibria("dengue_fogging")
    assert same(free.expressions["S_h"], "A_h/mu_h")
    assert same(free.expressions["S_v"], "A_v/(mu_v + theta_v)")
    gains = formula("(1 - tau)^2*phi_v*beta_h*phi_h*hat", hat=HAT)
    losses = formula("(phi_v + mu_v + theta_v)*(mu_v + theta_v)*(phi_h + mu_h)*(gamma_h + mu_h)")
    assert same(margin(*endemic.conditions), (gains - losses) * formula("A_h*(mu_v + theta_v)"))


def test_lahodny_generating_functions_and_expectation_matrix(fogging):
    printed = [
        "(phi_h*x_2 + mu_h) / (phi_h + mu_h)",
        "((1 - tau)*hat*x_2*x_3 + mu_h + gamma_h) / ((1 - tau)*hat + mu_h + gamma_h)",
        "(phi_v*x_4 + mu_v + theta_v) / (phi_v + mu_v + theta_v)",
        "((1 - tau)*beta_h*x_1*x_4 + mu_v + theta_v) / ((1 - tau)*beta_h + mu_v + theta_v)",
    ]
    functions = [formula(text, hat=HAT) for text in printed]
    assert fogging.types == ("E_h", "I_h", "E_v", "I_v")
    assert all(map(same, fogging.generating_functions.values(), functions))
    matrix = sympy.Matrix(functions).jacobian(fogging.variables).T.xreplace(dict.fromkeys(fogging.variables, 1))
    assert all(map(same, fogging.expectation_expression, matrix))
    values = {sympy.Symbol(name): value for name, value in compartc.load("dengue_fogging").parameters.items()}
    assert fogging.expectation == pytest.approx(np.array(matrix.xreplace(values), dtype=float))


def test_lahodny_fixed_point(fogging):
    squared = formula(
        "(1 - tau)^2*phi_v*beta_h*phi_h*hat"
        " / ((phi_v + mu_v + theta_v)*(mu_v + theta_v)*(phi_h + mu_h)*(gamma_h + mu_h))",
        hat=HAT,
    )

    def mixed(success, failure):
        success, failure = formula(success, hat=HAT), formula(failure)
        return success / (success + failure) / squared + failure / (success + failure)

    q2 = mixed("(1 - tau)*hat*phi_v", "(phi_v + mu_v + theta_v)*(gamma_h + mu_h)")
    q4 = mixed("(1 - tau)*beta_h*phi_h", "(mu_v + theta_v)*(phi_h + mu_h)")
    q1 = formula("(phi_h*q + mu_h)/(phi_h + mu_h)", q=q2)
    q3 = formula("(phi_v*q + mu_v + theta_v)/(phi_v + mu_v + theta_v)", q=q4)
    assert all(map(same, fogging.expressions.values(), (q1, q2, q3, q4)))
    assert same(fogging.expression, q2 * q4)
    assert list(fogging.per_compartment.values()) == digits("0.483072", "0.482931", "0.659912", "0.433187")


def test_lahodny_table_3():
    table = {
        "1000": "0.4831", "0100": "0.4829", "0010": "0.6599", "0001": "0.4332", "1010": "0.3188",
        "0101": "0.2092", "1100": "0.2333", "0011": "0.2859", "1111": "0.0667", "2000": "0.2334",
        "0200": "0.2332", "0020": "0.4355", "0002": "0.1877",
    }  # fmt: skip
    model = compartc.load("dengue_fogging")
    for start, printed in table.items():
        counts = {name: [int(count)] for name, count in zip(("E_h", "I_h", "E_v", "I_v"), start, strict=True)}
        assert [model.sweep(counts, "extinction")["extinction"].item()] == digits(printed)
