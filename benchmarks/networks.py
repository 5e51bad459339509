"""The benchmark models, written for the other tools without any help from compartc.

So when a peer agrees with us, two separate statements of the model agree. `specs.py` has ours.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Reaction(NamedTuple):
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    # A mass-action constant, which is every peer's quickest form, or the whole rate as a formula.
    rate: float | str

    @property
    def formula(self) -> str:
        return self.rate if isinstance(self.rate, str) else " * ".join([repr(self.rate), *self.reactants])


@dataclass(frozen=True)
class Network:
    # In the order of our own state vector. `I__3` is an element of the family `I`.
    initial: dict[str, float]
    reactions: list[Reaction]
    # Those that a workload varies. The rest are folded into the rates.
    parameters: dict[str, float] = field(default_factory=dict)
    # f(y, t, *parameters), as a careful SciPy user would write it.
    derivative: Callable[..., Any] | None = None


def reaction(reactants: str, products: str, rate: float | str) -> Reaction:
    return Reaction(tuple(reactants.split()), tuple(products.split()), rate)


def dengue(mass_action: bool) -> Network:
    """Lahodny and Zevika's model. Mass action holds the humans at 1,000, from which they stray by 0.3%."""
    mu_h, phi_h, gamma_h, loss_v, phi_v, exposure = 1 / (70 * 365), 1 / 7, 1 / 14, 1 / 30 + 0.1, 1 / 5, 0.9
    bites = f"{exposure} / (S_h + E_h + I_h + R_h)"
    reactions = [
        reaction("", "S_h", 1000 * mu_h),
        reaction("S_h I_v", "E_h I_v", exposure * 0.375 / 1000 if mass_action else f"beta_h * S_h * I_v * {bites}"),
        reaction("E_h", "I_h", phi_h),
        reaction("I_h", "R_h", gamma_h),
        reaction("", "S_v", 500 * loss_v),
        reaction("S_v I_h", "E_v I_h", exposure * 0.5 / 1000 if mass_action else f"beta_v * S_v * I_h * {bites}"),
        reaction("E_v", "I_v", phi_v),
        *(reaction(name, "", loss_v) for name in ("S_v", "E_v", "I_v")),
        *(reaction(name, "", mu_h) for name in ("S_h", "E_h", "I_h", "R_h")),
    ]
    # The direct method scans the reactions in order, so the commonest go first.
    reactions = [reactions[position] for position in (4, 7, 5, 8, 6, 9, 1, 2, 3, 0, 10, 11, 12, 13)]

    def derivative(y: Any, t: float, beta_h: Any, beta_v: Any) -> Any:
        S_h, E_h, I_h, R_h, S_v, E_v, I_v = y
        contact = exposure / (S_h + E_h + I_h + R_h)
        humans, vectors = contact * beta_h * S_h * I_v, contact * beta_v * S_v * I_h
        return (
            mu_h * (1000 - S_h) - humans,
            humans - (phi_h + mu_h) * E_h,
            phi_h * E_h - (gamma_h + mu_h) * I_h,
            gamma_h * I_h - mu_h * R_h,
            loss_v * (500 - S_v) - vectors,
            vectors - (phi_v + loss_v) * E_v,
            phi_v * E_v - loss_v * I_v,
        )

    initial = {"S_h": 1000, "E_h": 1, "I_h": 1, "R_h": 0, "S_v": 500, "E_v": 1, "I_v": 1}
    return Network(initial, reactions, {"beta_h": 0.375, "beta_v": 0.5}, derivative)


def sir(people: int) -> Network:
    reactions = [reaction("S I", "I I", 0.3 / people), reaction("I", "R", 0.1)]
    return Network({"S": people - 20, "I": 20, "R": 0}, reactions)


def seasonal() -> Network:
    """An SIRS whose transmission follows the year."""
    turn = 2 * math.pi / 365

    def derivative(y: Any, t: float, beta: float) -> Any:
        S, I, R = y
        infection = beta * (1 + 0.3 * math.cos(turn * t)) * S * I / 10_000
        return 0.01 * R - infection, infection - 0.1 * I, 0.1 * I - 0.01 * R

    reactions = [
        reaction("S I", "I I", f"beta * (1 + 0.3 * cos({turn} * time)) * S * I / 10000"),
        reaction("I", "R", 0.1),
        reaction("R", "S", 0.01),
    ]
    return Network({"S": 4000, "I": 500, "R": 5500}, reactions, {"beta": 0.25}, derivative)


def robertson() -> Network:
    """Robertson's kinetics, the usual test of a stiff solver."""

    def derivative(y: Any, t: float, k: float) -> Any:
        A, B, C = y
        slow, fast = k * A - 1e4 * B * C, 3e7 * B * B
        return -slow, slow - fast, fast

    reactions = [reaction("A", "B", "k * A"), reaction("B", "C", "3e7 * B * B"), reaction("B C", "A C", 1e4)]
    return Network({"A": 1, "B": 0, "C": 0}, reactions, {"k": 0.04}, derivative)


def contacts(groups: int) -> Any:
    """The survey matrix of that size from COMPARTC_CORPORA, or else a made-up one that is as dense."""
    files = {
        16: "uk/contacts_matrix_all.csv",
        85: "usa/United_States_country_level_M_overall_contact_matrix_85.csv",
    }
    if corpora := os.environ.get("COMPARTC_CORPORA"):
        return np.loadtxt(Path(corpora, "contact", files[groups]), delimiter=",")
    age = np.linspace(0, 80, groups)
    weights = 0.2 + np.exp(-np.abs(age[:, None] - age) / 8)
    return 14 * weights / weights.sum(axis=1).mean()


def ages(groups: int) -> Network:
    """An SEIR of 100,000 people in each age group."""
    mixing = contacts(groups) / 100_000
    reactions = []
    for a, row in enumerate(mixing.tolist()):
        force = " + ".join(f"{weight!r} * I__{b}" for b, weight in enumerate(row))
        reactions += [
            reaction(f"S__{a}", f"E__{a}", f"beta * S__{a} * ({force})"),
            reaction(f"E__{a}", f"I__{a}", 0.25),
            reaction(f"I__{a}", f"R__{a}", 0.2),
        ]

    def derivative(y: Any, t: float, beta: float) -> Any:
        S, E, I, _ = y.reshape(4, groups)
        infection, onset, recovery = beta * S * (mixing @ I), 0.25 * E, 0.2 * I
        return np.concatenate((-infection, infection - onset, onset - recovery, recovery))

    start = {"S": 99_990, "E": 0, "I": 10, "R": 0}
    initial: dict[str, float] = {f"{name}__{a}": count for name, count in start.items() for a in range(groups)}
    return Network(initial, reactions, {"beta": 0.03}, derivative)


def patches(count: int) -> Network:
    """An SIR of 100 people in each patch of a line, where infection also reaches both neighbours."""
    reactions = []
    for p in range(count):
        for q in range(max(0, p - 1), min(count, p + 2)):
            reactions.append(reaction(f"S__{p} I__{q}", f"I__{p} I__{q}", 0.0024 if p == q else 0.0003))
        reactions.append(reaction(f"I__{p}", f"R__{p}", 0.1))
    start = {"S": 99, "I": 1, "R": 0}
    return Network({f"{name}__{p}": people for name, people in start.items() for p in range(count)}, reactions)
