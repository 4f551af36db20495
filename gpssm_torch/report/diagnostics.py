"""What an identification engineer checks: the one-step residuals, step responses, and error against horizon."""

import warnings

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.inference.estimates import estimate_states
from gpssm_torch.model import GPSSM
from gpssm_torch.report.drawing import DATA, MODEL, draw_band, label
from gpssm_torch.report.names import axis_name, input_name, output_name
from gpssm_torch.runtime import seeds
from gpssm_torch.ssm.dynamics import join

LAGS = 30
INCREDIBLE = 6.0  # standard deviations
STEP_ROWS = 400


@torch.no_grad()
def residuals(model: GPSSM, series: Series) -> np.ndarray:
    """One trial's one-step errors (T, E), over their predicted deviations. The first row has none."""
    series = model.series(series, None)
    batch, dynamics = model.batch(series, series.whole()), model.transition.dynamics()
    states = model.transition.state_scaler.standardise(
        estimate_states(model, series, model.smoother, 100, 0, True)[0].states
    )
    with seeds.seeded(0, model.device):
        steps = [dynamics.step(join(x, batch.inputs[0]))[:2] for x in states]
        means, variances = (torch.stack(part).roll(1, 1) for part in zip(*steps, strict=True))
        shocks = variances.sqrt() * seeds.normal(means)
        mean = (
            model.likelihood.mean(batch, (means + shocks)[None]) + model.likelihood.mean(batch, (means - shocks)[None])
        )[0].mean(0) / 2
        deviation = model.likelihood.draw(batch, (means + shocks)[None])[0].std(0)
    errors = ((batch.outputs[0] - mean) / deviation.clamp_min(1e-12)).cpu().numpy()
    errors[0] = np.nan
    return errors


def incredible_rows(errors: np.ndarray) -> list[tuple[int, int, float]]:
    """The row, the channel and the error of the worst few. The rows just after one only recover from it."""
    sizes, found = np.nan_to_num(np.abs(errors)), []
    for row in np.flatnonzero(sizes.max(1) > INCREDIBLE):
        if row > 3 and sizes[row - 3 : row].max() <= INCREDIBLE:
            found.append((int(row), int(sizes[row].argmax()), float(errors[row, sizes[row].argmax()])))
    return sorted(sorted(found, key=lambda entry: -abs(entry[2]))[:10])


def correlation(first: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Of first[t] and earlier[t − lag], both (T,) with NaN. Glitches are capped, or one would hide all the rest."""
    a, b = (np.ma.masked_invalid(x) for x in (first, earlier))
    a, b = ((x - x.mean()).filled(0.0) for x in (a, b))
    a, b = (x.clip(-5 * x.std(), 5 * x.std()) for x in (a, b))
    return np.array([a[lag:] @ b[: len(b) - lag] for lag in lags]) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)


def draw_correlations(ax: Axes, model: GPSSM, errors: np.ndarray, channel: int, inputs: np.ndarray | None) -> None:
    """A channel's residuals with their own past, or with that of the `inputs` (T, U)."""
    own, limit = errors[:, channel], 2.58 / max(1, np.isfinite(errors[:, channel]).sum()) ** 0.5
    lags = np.arange(inputs is None, min(LAGS, len(own) // 2) + 1)
    ax.axhspan(-limit, limit, color=DATA, alpha=0.12, linewidth=0)
    if inputs is None:
        ax.bar(lags, correlation(own, own, lags), color=MODEL)
    else:
        lines = [ax.plot(lags, correlation(own, u, lags), ".-", linewidth=0.8)[0] for u in inputs.T[:6]]
        legend = ax.legend(
            lines, [" " + input_name(model, k) for k in range(len(lines))], frameon=False, fontsize="small"
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    label(
        ax,
        "lag (rows)",
        "autocorrelation" if inputs is None else "correlation with the inputs",
        output_name(model, channel),
    )


@torch.no_grad()
def step_response(model: GPSSM, column: int) -> tuple[Tensor, float]:
    """Changes of the outputs (S, T, E) after one input has risen from its mean by its deviation, and that deviation."""
    scaler, settling = model.transition.input_scaler, STEP_ROWS // 2 + max(model.delay)
    steady = scaler.loc.expand(settling + STEP_ROWS + max(model.delay), -1)
    stepped = steady.clone()
    stepped[settling:, column] += scaler.scale[column]
    with warnings.catch_warnings(action="ignore"):
        runs = [model.simulate(len(u), None, u, False, num_samples=60, seed=0).observations for u in (stepped, steady)]
    return (runs[0] - runs[1])[:, settling:], float(scaler.scale[column])


def draw_step(ax: Axes, model: GPSSM, response: tuple[Tensor, float], column: int, channel: int) -> None:
    paths = response[0][..., channel].cpu().numpy()
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], 0)
    moving = np.flatnonzero(np.abs(middle - middle[-1]) > 0.03 * np.abs(middle).max())
    shown = slice(max(20, int(1.4 * moving.max(initial=0))))
    draw_band(ax, 0, None, middle[shown], low[shown], high[shown], "median")
    label(
        ax,
        f"rows after {input_name(model, column)} rises by {response[1]:.3g}",
        f"change of {axis_name(model, channel)}",
    )


def draw_horizons(ax: Axes, errors: Tensor) -> None:
    for values, name, colour in zip(errors.numpy(), ("this model", "linear model"), (MODEL, DATA), strict=True):
        ax.plot(1 + np.arange(len(values)), values, color=colour, label=name)
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * float(errors[0].nan_to_num(0.0).max()) + 1.5))
    ax.legend(frameon=False)
    label(ax, "rows ahead", "RMSE over the outputs' spread")
