"""The benchmark models as a compartc user writes them."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.networks import contacts

if TYPE_CHECKING:
    from compartc import Model


def _write(folder: Path, text: str, **tables: np.ndarray) -> Path:
    for name, table in tables.items():
        np.savetxt(folder / f"{name}.csv", table, delimiter=",", fmt="%.17g")
    (folder / "model.cmp").write_text(text)
    return folder / "model.cmp"


def _load(text: str, **tables: np.ndarray) -> Model:
    import compartc

    with TemporaryDirectory() as folder:
        return compartc.load(_write(Path(folder), text, **tables))


def dengue() -> Model:
    import compartc

    return compartc.load("dengue_fogging").with_init(S_h=1000, E_h=1, I_h=1, S_v=500, E_v=1, I_v=1)


def sir(people: int) -> Model:
    return _load(f"""
        compartments S, I, R
        param beta = 0.3
        param gamma = 0.1
        let N = S + I + R
        flow S -> I @ beta * S * I / N
        flow I -> R @ gamma * I
        init S = {people - 20}, I = 20
    """)


def seasonal() -> Model:
    return _load("""
        compartments S, I, R
        param beta = 0.25
        flow S -> I @ beta * (1 + 0.3 * cos(2 * pi * t / 365)) * S * I / 10000
        flow I -> R @ 0.1 * I
        flow R -> S @ 0.01 * R
        init S = 4000, I = 500, R = 5500
    """)


def robertson() -> Model:
    return _load("""
        compartments A, B, C
        param k = 0.04
        flow A -> B @ k * A
        flow B -> C @ 3e7 * B * B
        flow B -> A @ 1e4 * B * C
        init A = 1
    """)


def ages(groups: int) -> Model:
    text = f"""
        index age = 1..{groups}
        compartments S[age], E[age], I[age], R[age]
        infected E, I
        param beta = 0.03
        param C[age, age] = read("contacts.csv")
        flow infection[a in age]: S[a] -> E[a] @ beta * S[a] * sum(C[a, b] * I[b] / 100000 for b in age)
        flow onset[a in age]: E[a] -> I[a] @ 0.25 * E[a]
        flow recovery[a in age]: I[a] -> R[a] @ 0.2 * I[a]
        init S[a in age] = 99990, I[a in age] = 10
    """
    return _load(text, contacts=contacts(groups))


def patches(count: int) -> Model:
    return _load(f"""
        index patch = 1..{count}
        compartments S[patch], I[patch], R[patch]
        let near[p in patch] = (if p > 1 then I[p - 1] else 0) + (if p < {count} then I[p + 1] else 0)
        flow infection[p in patch]: S[p] -> I[p] @ S[p] * (0.0024 * I[p] + 0.0003 * near[p])
        flow recovery[p in patch]: I[p] -> R[p] @ 0.1 * I[p]
        init S[p in patch] = 99, I[p in patch] = 1
    """)


def ages_by_patches(folder: Path, count: int, sparse: bool) -> Path:
    """16 ages in each patch. Patches mix with all the others, or with the two on each side."""
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    travel = np.exp(-apart / 2) * (apart <= 2) if sparse else 1 / (1 + apart**2)
    text = f"""
        index age = 1..16
        index patch = 1..{count}
        compartments S[age, patch], E[age, patch], I[age, patch], R[age, patch]
        infected E, I
        param beta = 0.03
        param C[age, age] = read("contacts.csv")
        param M[patch, patch] = read("travel.csv")
        let N[a in age, p in patch] = S[a, p] + E[a, p] + I[a, p] + R[a, p]
        let force[a in age, p in patch] = beta * sum(C[a, b] * M[p, q] * I[b, q] / N[b, q] for b in age for q in patch)
        flow infection[a in age, p in patch]: S[a, p] -> E[a, p] @ force[a, p] * S[a, p]
        flow onset[a in age, p in patch]: E[a, p] -> I[a, p] @ 0.25 * E[a, p]
        flow recovery[a in age, p in patch]: I[a, p] -> R[a, p] @ 0.2 * I[a, p]
        init S[a in age, p in patch] = 10000, I[a in age, p in patch] = if mod(p, 100) == 1 then 1 else 0
    """
    return _write(folder, text, contacts=contacts(16), travel=travel / travel.sum(axis=1, keepdims=True))


def written_stages(stages: int) -> Model:
    """An SEIR with each stage of E and I as a compartment of its own."""
    chain = [f"{name}{stage}" for name in "EI" for stage in range(1, stages + 1)]
    steps = zip(chain, [*chain[1:], "R"], strict=True)
    flows = "\n".join(f"flow {a} -> {b} @ {stages} * {'sigma' if a < 'I' else 'gamma'} * {a}" for a, b in steps)
    return _load(f"""
        compartments S, {", ".join(chain)}, R
        infected {", ".join(chain)}
        param beta = 0.5
        param sigma = 0.25
        param gamma = 0.2
        param mu = 0.0001
        param N = 1000
        flow -> S @ mu * N
        flow S -> E1 @ beta * S * ({" + ".join(chain[stages:])}) / N
        flow death: S, {", ".join(chain)}, R -> @ mu per capita
        {flows}
        init S = 999, I1 = 1
    """)
