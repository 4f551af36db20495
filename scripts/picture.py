"""Draw docs/images/overview.png, the README's picture, from simulated data."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpssm_torch as gpssm

if __name__ == "__main__":
    figure = Figure(figsize=(11, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.9])
    kink = gpssm.fit(gpssm.systems.kink(500).outputs, state_dim=1)
    gpssm.plots.transition(left, kink)
    x = np.linspace(*left.get_xlim(), 200)
    left.plot(x, gpssm.systems.kink_function(x), "--", color="tab:red", linewidth=1, label="true")
    left.set(xlim=(-8, 7), ylim=(-9, 7), xlabel="the kink system's state")
    left.legend(frameon=False, fontsize="small")

    y = gpssm.systems.oscillator(1500).outputs
    oscillator = gpssm.fit(y, state_dim=2)
    gpssm.plots.transition(middle, oscillator)
    if cycle := gpssm.limit_cycle(oscillator):
        middle.plot(*cycle.orbit.T, color="#222", linewidth=1.2)
    middle.set(xlabel="an oscillator, seen through one channel", ylabel="")

    y, _, u = gpssm.systems.spring(700)
    gpssm.plots.forecast(right, gpssm.fit(y[:500], u[:500], state_dim=2), y, u, start=500)
    right.set(xlabel="a nonlinear spring, forecast from its inputs alone", ylabel="position")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "overview.png", dpi=100)
