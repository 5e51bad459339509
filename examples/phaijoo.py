"""Phaijoo and Gurung (2015), the biting rate. Run: python phaijoo.py FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import compartc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
model = compartc.load("dengue_biting")
model.diagram().save(folder / "phaijoo_1.png")
print(model.r0(), model.threshold("b"), sep="\n\n")

endemic = model.equilibria()[-1].values
start = model.with_init(endemic).simulate(until=1)
print("\nEndemic state (x, y, z):", *(f"{start[name][0]:.7g}" for name in "xyz"))

print("\nTable 2: sensitivity indices of R0")
indices = model.sensitivity().indices
for name in ("b", "A", "h_gamma"):
    print(f"{name}: {indices[name]:+.5f}")

shares = {"x": "Susceptible share of humans", "y": "Infected share of humans", "z": "Infected share of mosquitoes"}
runs = {b: model.with_values(b=b).simulate(until=120, step=0.1) for b in (0.25, 0.45, 0.5, 0.68)}
print("\nFigures 2 to 6: day of the peak in infected humans, then in infected mosquitoes")
for b, run in runs.items():
    print(f"b = {b}:", *(f"{run.time[run[name].argmax()]:.1f}" for name in "yz"))

for number, b in ((2, 0.45), (3, 0.68)):
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, label in shares.items():
        axes.plot(runs[b].time, runs[b][name], label=label)
    axes.set(title=f"b = {b}", xlabel="Day", xlim=(0, 80))
    axes.legend()
    figure.savefig(folder / f"phaijoo_{number}.png")

for number, (name, label) in enumerate(shares.items(), 4):
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for b, run in runs.items():
        axes.plot(run.time, run[name], label=f"b = {b}")
    axes.set(xlabel="Day", ylabel=label)
    axes.legend()
    figure.savefig(folder / f"phaijoo_{number}.png")

model.sweep({"b": np.linspace(0, 0.7, 36)}).plot(folder / "phaijoo_7.png")
