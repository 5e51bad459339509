"""Nasution et al. (2016), the basic offspring number. Run: python nasution.py FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import compartc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
model = compartc.load("dengue_aquatic")
model.diagram().save(folder / "nasution_1.png")
print(model.r0("Q0"), model.r0(), sep="\n\n")

print("\nDisease-free equilibria (A_m, S_m)")
for equilibrium in model.equilibria():
    if equilibrium.kind == "disease-free":
        print("state:", *(f"{equilibrium.values[name]:.2f}" for name in ("A_m", "S_m")))

# Each panel is over one range of Table I, with a curve for each rate of emergence.
panels = {
    2: ("Q0", {"q_m": (0, 11.2, "Oviposition rate $q_m$"), "mu_a": (0.01, 0.5, r"Aquatic death rate $\mu_a$")}),
    3: ("R0", {"mu_m": (0.02, 0.09, r"Adult death rate $\mu_m$"), "b": (0, 1, "Biting rate $b$")}),
}
for number, (quantity, ranges) in panels.items():
    figure, row = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for axes, (name, (low, high, label)) in zip(row, ranges.items(), strict=True):
        sweep = model.sweep({"eta": [0.02, 0.08, 0.19], name: np.linspace(low, high, 15)}, quantity)
        for eta, curve in zip(sweep["eta"], sweep[quantity], strict=True):
            axes.plot(sweep[name], curve, label=rf"$\eta$ = {eta}")
        axes.set(xlabel=label, ylabel=f"${quantity[0]}_0$")
        axes.legend()
    figure.savefig(folder / f"nasution_{number}.png")

print("\nFigure 4: Q0 and R0 as the oviposition rate changes")
critical = model.threshold("q_m", of="Q0").values[0]
sweep = model.sweep({"q_m": critical * np.r_[0.5, 0.999, 1 + np.geomspace(0.002, 10, 19)]}, ["Q0", "R0"])
for q_m, q0, r0 in list(zip(sweep["q_m"], sweep["Q0"], sweep["R0"], strict=True))[::4]:
    print(f"q_m = {q_m:.4f}: {q0:.4f} {r0:.4f}")
figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
axes.plot(sweep["Q0"], sweep["R0"])
axes.axhline(1, color="grey", linestyle=":")
axes.axvline(1, color="grey", linestyle=":")
axes.set(xlabel="$Q_0$", ylabel="$R_0$")
figure.savefig(folder / "nasution_4.png")
