"""The shipped dengue specs against SciPy on the equations as their papers print them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartc


def laura(p, y, bites, mechanical):
    sh, ih, rh, sv, iv = y
    human = bites * p.beta_H * sh * iv / p.N_H + (bites - 1) * mechanical * sv * sh * ih / p.N_H**2
    vector = bites * p.beta_V * sv * ih / p.N_H
    return [
        p.mu_H * p.N_H - human - p.mu_H * sh,
        human - (p.mu_H + p.gamma_H) * ih,
        p.gamma_H * ih - p.mu_H * rh,
        p.mu_V * p.N_V - vector - p.mu_V * sv,
        vector - p.mu_V * iv,
    ]


def phaijoo(p, y):
    hs, hi, hr, ms, mi = y
    human, vector = p.h_beta * p.b / p.h_n * hs * mi, p.m_beta * p.b / p.h_n * hi * ms
    return [
        p.h_mu * p.h_n - human - p.h_mu * hs,
        human - (p.h_mu + p.h_gamma) * hi,
        p.h_gamma * hi - p.h_mu * hr,
        p.A - vector - p.m_mu * ms,
        vector - p.m_mu * mi,
    ]


def nasution(p, y):
    sh, ih, rh, am, sm, im = y
    human, vector = p.b * p.theta_h * im * sh / p.N_h, p.b * p.theta_m * ih * sm / p.N_h
    return [
        p.mu_h * p.N_h - human - p.mu_h * sh,
        human - p.rho_h * ih - p.mu_h * ih,
        p.rho_h * ih - p.mu_h * rh,
        p.k * p.q_m * (1 - am / p.C) * (sm + im) - p.eta * am - p.mu_a * am,
        p.eta * am - vector - p.mu_m * sm,
        vector - p.mu_m * im,
    ]


def tumilaar(p, y, c):
    sh, ih, rh, sv, iv = y
    human, vector = p.b * p.zeta_H / p.N_T * (1 - c) * sh * iv, p.b * p.zeta_V / p.N_T * sv * (1 - p.z) * ih
    return [
        p.alpha * p.N_T - human - p.delta_H * sh,
        human - (p.delta_H + p.r) * ih,
        p.r * ih - p.delta_H * rh,
        p.D - vector - p.delta_V * sv,
        vector - p.delta_V * iv,
    ]


def lahodny(p, y):
    sh, eh, ih, rh, sv, ev, iv = y
    hosts, dying = sh + eh + ih + rh, p.mu_v + p.theta_v
    human, vector = (1 - p.tau) * p.beta_h * sh / hosts * iv, (1 - p.tau) * p.beta_v * sv * ih / hosts
    return [
        p.A_h - human - p.mu_h * sh,
        human - (p.phi_h + p.mu_h) * eh,
        p.phi_h * eh - (p.gamma_h + p.mu_h) * ih,
        p.gamma_h * ih - p.mu_h * rh,
        p.A_v - vector - dying * sv,
        vector - (p.phi_v + dying) * ev,
        p.phi_v * ev - dying * iv,
    ]


PAPERS = {
    "dengue_biological": ("S_H I_H R_H S_V I_V", lambda p, y: laura(p, y, p.b, 0)),
    "dengue_mechanical": ("S_H I_H R_H S_V I_V", lambda p, y: laura(p, y, p.n, p.beta_M)),
    "dengue_biting": ("h_s h_i h_r m_s m_i", phaijoo),
    "dengue_aquatic": ("S_h I_h R_h A_m S_m I_m", nasution),
    "dengue_intrinsic": ("S_H I_H R_H S_V I_V", lambda p, y: tumilaar(p, y, 0)),
    "dengue_incubation": ("S_H I_H R_H S_V I_V", lambda p, y: tumilaar(p, y, p.c)),
    "dengue_fogging": ("S_h E_h I_h R_h S_v E_v I_v", lahodny),
}


@pytest.mark.parametrize("name", PAPERS)
def test_solution_and_right_hand_side_follow_the_paper(name):
    model, (names, equations) = compartc.load(name), PAPERS[name]
    p, start = SimpleNamespace(**model.parameters), model.initial_state()
    assert list(model.compartments) == names.split()
    ours = model.simulate(until=365, step=1)
    theirs = solve_ivp(
        lambda t, y: equations(p, y), (0, 365), start, "DOP853", t_eval=ours.time, rtol=1e-12, atol=1e-12
    )
    for compartment, expected in zip(names.split(), theirs.y, strict=True):
        np.testing.assert_allclose(ours[compartment], expected, rtol=1e-6, atol=1e-8 * expected.max())
    state = np.random.default_rng(1).uniform(1, 1000, len(start))
    np.testing.assert_allclose(model.rhs()(0.0, state), equations(p, state), rtol=1e-10)
