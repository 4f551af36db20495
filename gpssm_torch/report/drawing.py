"""The look that all plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from gpssm_torch.data.clock import DECIMALS_BELOW_STEP, Clock
from gpssm_torch.data.series import Labels
from gpssm_torch.data.time_units import MINUTE
from gpssm_torch.inference.tables import even_step
from gpssm_torch.report.names import UNTIMED, RowLength

DATA_COLOUR = "#333333"
MODEL_COLOUR = "#1f6fb4"
BAND_QUANTILES = [0.05, 0.95]  # of the 90% band that every plot shows

# A plot of the state space covers this many standard deviations on either side of the training states' mean.
STATE_RANGE_STDS = 2.5
FIELD_GRID_SIZE = 30  # points along each side of a flow field


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Labels hold users' column names, in which a dollar sign must not start a formula."""
    verbatim: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_xlabel(x, **verbatim)
    ax.set_ylabel(y, **verbatim)
    ax.set_title(title, fontsize="small", loc="right", **verbatim)
    ax.spines[["top", "right"]].set_visible(False)


def legend_entry(name: str) -> str:
    """A user's name as a line's label. Matplotlib would hide one that starts with an underscore."""
    return " " + name


def show_verbatim(legend: Legend) -> None:
    """Keep a dollar sign in a user's name from starting a formula."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_band(
    ax: Axes,
    x: np.ndarray,
    centre: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    name: str,
    data: np.ndarray | None = None,
) -> None:
    """A curve with its 90% band, and any data as dots. All arrays have shape (T,)."""
    ax.fill_between(x, low, high, color=MODEL_COLOUR, alpha=0.25, linewidth=0, label="90% band")
    ax.plot(x, centre, color=MODEL_COLOUR, linewidth=1.2, label=name)
    if data is not None:
        ax.plot(x, data, ".", color=DATA_COLOUR, markersize=2.5, label="data")
    ax.legend(frameon=False, ncols=3, fontsize="small", loc="lower left", bbox_to_anchor=(0, 0.98))


def draw_samples(ax: Axes, samples: np.ndarray, name: str, data: np.ndarray | None = None) -> None:
    """The mean and the band of `samples` (S, T), against rows from 0."""
    low, high = np.quantile(samples, BAND_QUANTILES, 0)
    draw_band(ax, np.arange(samples.shape[1]), samples.mean(0), low, high, name, data)


def draw_calibration(ax: Axes, histogram: np.ndarray) -> None:
    """From the counts of values in an even number of equally likely slices of their predictions."""
    num_intervals = len(histogram) // 2
    upwards = histogram[num_intervals:]
    downwards = histogram[:num_intervals][::-1]
    share_inside = (upwards + downwards).cumsum() / max(1, histogram.sum())
    probabilities = np.linspace(0, 1, num_intervals + 1)
    ax.plot([0, 1], [0, 1], ":", color=DATA_COLOUR)
    ax.plot(probabilities, np.r_[0, share_inside], "o-", color=MODEL_COLOUR, markersize=4)
    label(ax, "probability of the central interval", "share of the data inside", "below the diagonal is overconfident")


def stamp_of(clock: Clock | None, row: int, *, verbatim: bool = True) -> str:
    """What the user calls a row."""
    if clock is None:
        return f"row {row}"
    stamp = clock.labels(row, row + 1, verbatim=verbatim)[0]
    return str(stamp).removesuffix(" 00:00:00")


class _RoundTimes(MaxNLocator):
    """Ticks on an axis of rows, at round values of the time `origin + step * row`."""

    def __init__(self, origin: float, step: float) -> None:
        super().__init__(nbins=8, steps=[1, 2, 5, 10])
        self.origin = origin
        self.step = step

    def tick_values(self, vmin: float, vmax: float) -> Any:
        times = super().tick_values(self.origin + self.step * vmin, self.origin + self.step * vmax)
        return (np.asarray(times) - self.origin) / self.step

    def text(self, row: float, _position: float | None = None) -> str:
        return f"{round(self.origin + self.step * row, DECIMALS_BELOW_STEP) + 0.0:.10g}"  # adding 0 undoes a −0


def label_time(ax: Axes, labels: Labels | None, y: str, length: RowLength = UNTIMED) -> None:
    """Label a plot against rows, whose ticks show the rows' own times, or else the time since the first row."""
    clock = None if labels is None else labels.clock
    if labels is not None and clock is not None:
        name = str(labels.rows.name or "time")
        if labels.rows.dtype.kind == "m" and clock.stamps.dtype.kind == "m" and clock.step.size < MINUTE:
            _label_even_times(ax, labels.rows[0].total_seconds(), clock.step.size, f"{name} (s)", y)
        else:
            _label_stamps(ax, clock, name, y)
    elif labels is not None and (step := even_step(labels.rows)) and not isinstance(labels.rows, pd.RangeIndex):
        _label_even_times(ax, labels.rows[0], step, str(labels.rows.name or "index"), y)
    elif length == UNTIMED:
        label(ax, "row", y)
    else:
        _label_even_times(ax, 0.0, length.size, f"time ({length.unit})", y)


def _label_even_times(ax: Axes, origin: float, step: float, x: str, y: str) -> None:
    locator = _RoundTimes(origin, step)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(locator.text)
    label(ax, x, y)


def _label_stamps(ax: Axes, clock: Clock, x: str, y: str) -> None:
    def tick_text(row: float, _position: float) -> str:
        if row < 0:
            return ""
        # Not verbatim, or a tick in a gap would look unlike the others.
        return stamp_of(clock, int(row), verbatim=False).replace(" ", "\n")

    ax.locator_params("x", nbins=5, integer=True)
    ax.xaxis.set_major_formatter(tick_text)
    label(ax, x, y)
