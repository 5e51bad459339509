"""Specs that use every part of the language, with the tables that they read."""

import numpy as np

import compartc

SPECS = {
    "strata": """
model strata "Ages \\"and\\" <places> & 100% \\\\ more"
time week
index age = "0-4", "5, 9", adult "Age groups"
index patch = 3..5
compartments S[age, patch], I[age, patch] "People", W, R[a in age, patch]
infected I
param pop[age] = [200, 1e3/3, 300]
param C[age, age] = [[1, 0.2, 0], [0.1, 0.30000000000000004, 2], [3, 1e-20, 1]] "Contacts"
param β = 0.4 in [0, 1], γ = 1/7
param shift[p in patch] = 4 - p in [-1, 2.5]
let N[a in age, p in patch] = S[a, p] + I[a, p] + R[a, p]
let all = sum(N[a, p] for a in age for p in patch)
flow infection[a in age, p in patch]: S[a, p] -> I[a, p] @ β * S[a, p] * sum(C[a, b] * I[b, p] / N[b, p] for b in age)
flow [a in age, p in patch]: I[a, p] -> R[a, p] @ γ per capita
flow death[a in age, p in patch]: S[a, p], I[a, p] -> @ 0.01 per capita "Deaths"
flow birth[a in age, p in patch]: -> S[a, p] @ 0.01 * pop[a] * (2 + shift[p])
flow ageing[a in age, p in patch if a != adult]: R[a, p] -> R[a + 1, p] @ 0.02 per capita
flow travel[a in age, p in patch, q in patch if p != q and a == adult]: I[a, p] -> I[a, q] @ 0.05 per capita
flow shedding[p in patch]: I[adult, p] -> I[adult, p] + 2.5 W @ 0.1 * I[adult, p]
init S[a in age, p in patch if p < 5] = pop[a], S[adult, 4] = 7, I["5, 9", 3] = 2
output total = sum(I) / all, cases[a in age] = cumulative(infection[a, 3]), dead = cumulative(death)
output weekly = incidence(infection), share = weekly / all
reproduction Rx of I by infection "Another"
scenario quiet: β = β / 2, pop = [1, 2, 3], pop[adult] = 2 * pop[adult], I[adult, 5] = 3 "Less"
""",
    "events": """
index g = x, y, z
compartments S[g], V[g], D, level in [-inf, inf]
param rate = 0.1, twice = 2 * rate, both = 3 * rate, first = 2.5, gap = 1.5, early = -2 in [-inf, inf]
param day[g] = [1.25, 2.25, 3.25]
flow loss[i in g]: S[i] -> D @ (twice + both) * S[i] / 10
flow level -> @ rate * (level + 1)
event campaign at 2, first, 4: move 0.4 * S[i] from S[i in g] to V[i], move 70 from S[x] to D, move 1 from V[x] to D
event ageing every gap from early until 7: move S[i] / 2 from S[i in g if i != z] to S[i + 1]
event own[i in g] at day[i]: V[i] = 2 * V[i]
event gather[i in g if i != y] every 3: move 1 from D to V[i]
event inner[i in g, j in g if i != j] at 5.5: move 0.1 * S[i] from S[i] to V[j]
event slow when D > 80: rate = rate / 2 "Lockdown"
event high[i in g] when V[i] > 30 not at start: level = level - 1
event at 6.5: both = 1, D = 0, D = D / 2
event zero when t >= 0: level = -3
init S = [100, 50, 0], V[z] = 31
""",
    "stages": """
time day from 2024-01-01
compartments S, E, I, R
infected E, I
param beta = 0.5, mu = 0.01, pi = 3, lambda = 0.2, time = 1, ratio = 1, population = 1000
let temperature = interpolate("data/weather.csv", "day", "temp")
let rain = step("data/weather.csv", 1, 3)
flow infection: S -> E @ beta * temperature / 25 * S * I / (S + E + I + R)
flow onset: E -> I after 5 in 3 stages
flow I -> R after 1 / lambda in 2 stages
flow death: S, E, I, R -> @ mu * (1 + rain / 9) per capita
flow -> S @ mu * population * time * ratio
event trace at 2024-01-04: move E / 2 from E to R, I = I / pi
init S = population - 10, E = 10
output onsets = cumulative(onset), warm = incidence(onset) * interpolate("data/weather.csv", "day", "temp")
disease_free S = population
""",
    "formulas": """
compartments A, B, empty
param k = 0.3, big = 12345678901234567, tiny = 1.5e-300, minus = -0.1 in [-inf, 0]
let wave = sin(2 * pi * t) + cos(t) * tan(k) - tanh(A) + sinh(k) / cosh(k) + asin(k) + acos(k) + atan(A)
let more = asinh(A) + acosh(2) + atanh(k) + log(A) + log10(A) + sqrt(A) + exp(-t) + abs(minus) + factorial(4)
let steps = floor(k + t) + ceil(k - t) + mod(-t - k, 3) + min(A, B, 2) + max(A, B) - -k + (-k)^2 + 2^-k^2
let truth = (A > B) * 2 + (if k and not (t > 3.5 or B == 0) then 1 else if B != A then 2 else 3) + (0 <= k < 1)
flow 2 A -> B @ k * A * (A - 1) / 100 + A * empty / empty
flow empty -> B @ empty * (A / (k / B)) / (A * (k * empty))
init A = 50, B = big * tiny + 1
output all = wave + more + steps + truth
""",
}


def write_spec(folder, name):
    (folder / "data").mkdir(exist_ok=True)
    days = np.arange(0, 40)
    rows = (f"{day},{25 + 3 * np.sin(day):.3f},{day % 4}" for day in days)
    (folder / "data" / "weather.csv").write_text("day,temp,rain\n" + "\n".join(rows))
    (folder / f"{name}.cmp").write_text(SPECS[name], encoding="utf-8")
    return folder / f"{name}.cmp"


def every_spec():
    """Names for `load_spec`: those above and every shipped one."""
    from compartc._front.loading import shipped_specs

    return [*SPECS, *shipped_specs()]


def load_spec(folder, name):
    return compartc.load(write_spec(folder, name) if name in SPECS else name)
