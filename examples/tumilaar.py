"""Tumilaar et al., intrinsic and extrinsic incubation. Run: python tumilaar.py FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import compartc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
intrinsic, both = compartc.load("dengue_intrinsic"), compartc.load("dengue_incubation")
totals = {"S_H": both.parameters["N_T"], "I_H": both.parameters["N_T"], "I_V": 10 * both.parameters["N_T"]}


def draw(number, models):
    """The paper gives no initial state. Each run starts at its endemic state, with a tenth more susceptibles."""
    figure, column = plt.subplots(3, figsize=(7, 6), sharex=True, layout="constrained")
    swings = {}
    for label, model in models.items():
        start = dict(model.equilibria()[-1].values)
        start.update(S_H=1.1 * start["S_H"], R_H=start["R_H"] - 0.1 * start["S_H"])
        # Between seasonal outbreaks infection sinks far below the usual absolute tolerance.
        run = model.with_init(start).simulate(until=60 * 365, step=5, atol=1e-100)
        for axes, (name, total) in zip(column, totals.items(), strict=True):
            axes.plot(run.time / 365, run[name] / total, label=label, linewidth=1)
            axes.set(ylabel=f"Share ${name}$", xlim=(0, 30))
        last = run["I_H"][run.time >= 55 * 365]
        swings[label] = (last.max() - last.min()) / last.mean()
    column[-1].set_xlabel("Year")
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(folder / f"tumilaar_{number}.png")
    return swings


for model in (intrinsic, both):
    endemic = model.equilibria()[-1]
    cubic = next(factor for factor in endemic.factors if factor.degree == 3)
    slowest = max((value for value in endemic.eigenvalues if value.imag > 0), key=lambda value: value.real)
    print(model.description, model.r0(), sep="\n\n", end="\n\n")
    print(f"{model.name} endemic shares:", *(f"{endemic.values[name] / total:.6g}" for name, total in totals.items()))
    print(f"{model.name} v0, v1, v2:", *(f"{value:.7g}" for value in cubic.values))
    print(f"{model.name} Routh-Hurwitz conditions hold:", all(cubic.satisfied))
    print(f"{model.name} slowest oscillation: {slowest.real:.5g} {slowest.imag:.5g}\n")

draw(1, {"z = 0.3": intrinsic})
draw(2, {f"z = {z}": intrinsic.with_values(z=z) for z in (0.1, 0.5, 0.8)})
swings = draw(3, {"constant": both})
seasonal = both.with_scenario("seasonal")
swings |= draw(4, {"seasonal, z = 0.3": seasonal, "seasonal, z = 0.8": seasonal.with_values(z=0.8)})
print("Range of I_H over its mean, in years 55 to 60")
for label, swing in swings.items():
    print(f"{label}: {swing:.4f}")
