"""Laura et al. (2019), biological and mechanical transmission. Run: python laura.py FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import compartc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
biological, mechanical = compartc.load("dengue_biological"), compartc.load("dengue_mechanical")

for model, number in ((biological, 1), (mechanical, 3)):
    model.diagram().save(folder / f"laura_{number}.png")
    print(model.description, model.r0(), model.equilibria(), sep="\n\n", end="\n\n")

print("Figure 4: R0 with mechanical transmission over R0 without, at beta_M = 0, 0.5 and 1")
figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
for n in (2, 3, 4):
    sweep = mechanical.with_values(n=n).sweep({"beta_M": np.linspace(0, 1, 21)})
    ratio = sweep["R0"] / biological.with_values(b=n).r0().value
    axes.plot(sweep["beta_M"], ratio, label=f"n = {n}")
    print(f"n = {n}:", *(f"{value:.4f}" for value in ratio[::10]))
axes.set(xlabel=r"$\beta_M$", ylabel="Ratio of $R_0$, mechanical to biological")
axes.legend()
figure.savefig(folder / "laura_4.png")

panels = {
    5: {f"beta_M = {value}": {"beta_M": value} for value in (0.3, 0.4, 0.5)},
    6: {f"n = {n}": {"n": n} for n in (2, 3, 4)},
    7: {f"humans:mosquitoes = {ratio}:1": {"N_V": 1000 / ratio} for ratio in (0.8, 1, 2)},
}
for number, settings in panels.items():
    print(f"\nFigure {number}: peak of I_H and its day, biological then mechanical")
    figure, row = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for axes, (title, values) in zip(row, settings.items(), strict=True):
        model, peaks = mechanical.with_values(values), []
        for label, variant in (("biological", model.with_scenario("biological")), ("mechanical", model)):
            run = variant.simulate(until=100, step=0.02)
            axes.plot(run.time, run["I_H"] / model.parameters["N_H"], label=label)
            peaks.append(f"{run['I_H'].max():.2f} {run.time[run['I_H'].argmax()]:.1f}")
        axes.set(title=title.replace("beta_M", r"$\beta_M$"), xlabel="Day")
        print(f"{title}:", *peaks)
    row[0].set_ylabel("Infectious share of humans")
    row[0].legend()
    figure.savefig(folder / f"laura_{number}.png")
