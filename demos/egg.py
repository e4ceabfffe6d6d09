"""The wells of the Egg model, beside those of the reservoir simulator OPM Flow.

Aim: check wells with a radius against a finite volume simulator. egg.toml states the problem.

    mpirun -n 2 python demos/egg.py
"""

import tomllib

import numpy as np
from common import DEMOS, relocated, save, say
from matplotlib.figure import Figure

import gmsfem_dolfinx as gms

case = DEMOS / "egg.toml"
overrides = relocated(tomllib.loads(case.read_text(encoding="utf-8")))
solution = gms.run_case(case, "results/egg", overrides=overrides, overwrite=True)
# OPM Flow reports from the first step on, and counts production as positive.
opm = np.genfromtxt(DEMOS / "egg-opm-flow.csv", delimiter=",", names=True)
rates = {f"P{k}": (-solution.wells[f"P{k}"]["rate"][1:], opm[f"WWPRP{k}"]) for k in range(1, 5)}
pressures = {
    f"I{k}": (solution.wells[f"I{k}"]["pressure"][1:], opm[f"WBHPI{k}"]) for k in range(1, 9)
}

off = np.max(
    [abs(ours - theirs) / np.maximum(theirs, 1) for ours, theirs in rates.values()], axis=0
)
apart = np.max([abs(ours - theirs) for ours, theirs in pressures.values()], axis=0)
numbers = {
    "rates from step 10 on": off[9:].max(),
    "rates at step 100": off[99],
    "rates at step 200": off[199],
    "pressures": apart.max(),
}
say("The largest differences from OPM Flow:")
for name, value in numbers.items():
    say(f"  {name:24}{f'{value:.2f} bar' if name == 'pressures' else f'{value:.2%}'}")

figure = Figure((11, 4.5), layout="constrained")
labels = "producers' rates (m³/d)", "injectors' pressures (bar)"
for axes, wells, label in zip(figure.subplots(1, 2), (rates, pressures), labels, strict=True):
    for name, (ours, theirs) in wells.items():
        [line] = axes.plot(opm["TIME"], ours, label=name)
        axes.plot(
            opm["TIME"][::6], theirs[::6], "o", color=line.get_color(), fillstyle="none", ms=4
        )
    axes.set(xlabel="time (d)", ylabel=label)
    axes.legend(ncols=4, fontsize="small")
figure.suptitle("The Egg model: gmsfem (lines) and OPM Flow (circles). P2 is shut at 0.05 d")
save("egg", figure, numbers, "J. D. Jansen (2013), The Egg Model, 4TU.ResearchData")
