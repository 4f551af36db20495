"""Draw the manual's pictures from simulated data: the README's, and each tutorial's by the code that it shows."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpssm_torch as gpssm

DOCS = Path(__file__).resolve().parents[1] / "docs"


def tutorial(name: str) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / f"tutorial-{name}.md").read_text(), re.MULTILINE | re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        shutil.copy(f"{name}.png", DOCS / "images")


def overview() -> None:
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
    figure.savefig(DOCS / "images" / "overview.png", dpi=100)


if __name__ == "__main__":
    overview()
    for name in ("plant", "series", "population"):
        tutorial(name)
