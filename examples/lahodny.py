"""Lahodny and Zevika, fogging, repellent and extinction. Run: python lahodny.py FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import compartc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
model = compartc.load("dengue_fogging")
types = ("E_h", "I_h", "E_v", "I_v")
# The paper varies fogging at a fixed recruitment of mosquitoes. Setting A_v stops it following its formula.
held = model.with_values(A_v=model.parameters["A_v"])
print("Table 1", model.transitions(), model.r0(steps=True), sep="\n\n", end="\n\n")
print(model.ratio(model.with_scenario("no_control")), end="\n\n")


def seeded(model, counts):
    return model.with_init(dict(zip(types, counts, strict=True)), S_h=1000, S_v=500)


def level_sets(number, vary, surfaces):
    figure, row = plt.subplots(1, len(surfaces), figsize=(3.6 * len(surfaces), 3.4), layout="constrained")
    for axes, (title, values) in zip(row, surfaces.items(), strict=True):
        levels = [0.5, 1, 1.5, 2, 3, 5, 8] if values.max() > 1 else [0.1, 0.2, 0.3, 0.5, 0.7, 0.9]
        axes.clabel(axes.contour(vary["theta_v"], vary["tau"], values.T, levels, colors="C0"))
        axes.set(title=title, xlabel=r"Fogging $\theta_v$", ylabel=r"Repellent $\tau$")
    figure.savefig(folder / f"lahodny_{number}.png")


vary = {"theta_v": np.linspace(0, 0.3, 16), "tau": np.linspace(0, 0.7, 15)}
r0 = held.sweep(vary)["R0"]
level_sets(1, vary, {"$R_0$": r0, "$R_f$": r0 / r0[0, 0]})
one_of = {f"$q_{n}$": seeded(held, counts) for n, counts in enumerate(np.eye(4), 1)}
level_sets(3, vary, {title: start.sweep(vary, "extinction")["extinction"] for title, start in one_of.items()})

ode, path = model.simulate(until=250), model.simulate("ssa", until=250, seed=2)
figure, grid = plt.subplots(2, 2, figsize=(8, 5), sharex=True, layout="constrained")
for axes, name in zip(grid.flat, types, strict=True):
    axes.step(path.time, path[name][0], where="post", label="Markov chain")
    axes.plot(ode.time, ode[name], "--", label="ODE")
    axes.set(xlabel="Day", ylabel=f"${name}$")
grid[0, 0].legend()
figure.savefig(folder / "lahodny_2.png")

print("Table 3: P0 from the branching process, then the share of 10,000 runs that die out by day 150")
rows = ["1000", "0100", "0010", "0001", "1010", "0101", "1100", "0011", "1111", "2000", "0200", "0020", "0002"]
for seed, row in enumerate(rows):
    result = seeded(model, map(int, row)).extinction(simulate=10_000, until=150, seed=seed)
    print(f"({', '.join(row)}): {result.probability:.4f} {result.simulated.probability:.4f}")

one_of_each = seeded(held, (1, 1, 1, 1))
for number, quantity, label, ends in ((4, "R0", "$R_0$", (1, 1)), (5, "extinction", "$P_0$", (0.3, 0.6))):
    figure, row = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for axes, name, end in zip(row, ("theta_v", "tau"), ends, strict=True):
        sweep = one_of_each.sweep({name: np.linspace(0, end, 61)}, quantity)
        axes.plot(sweep[name], sweep[quantity])
        axes.plot(held.threshold(name).values, [1], "ro", fillstyle="none")
        axes.set(xlabel=f"$\\{name}$", ylabel=label)
    figure.savefig(folder / f"lahodny_{number}.png")
print("\nFigure 4: where R0 is 1")
print(f"tau: {model.threshold('tau').values[0]:.6f}")
print("theta_v, A_v held then following:", *(f"{m.threshold('theta_v').values[0]:.6f}" for m in (held, model)))

times = one_of_each.simulate("ssa", until=250, runs=10_000, seed=1, stop_when="I_h >= 10", columns=[]).stop_times
capped = np.nan_to_num(times, nan=250)
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.hist(capped, bins=np.arange(0, 256, 5), density=True)
axes.set(xlabel="Day on which $I_h$ reaches 10, or 250 if it does not", ylabel="Density")
figure.savefig(folder / "lahodny_6.png")
print("\nFigure 6: the time until 10 humans are infectious")
print(f"mean, counting the other runs as 250: {capped.mean():.1f}")
print(f"share that get there, and their mean: {np.isfinite(times).mean():.3f} {np.nanmean(times):.1f}")

print("\nTable 4: sensitivity indices of R0")
for name, index in model.sensitivity().indices.items():
    print(f"index of {name}: {index:+.5f}")
