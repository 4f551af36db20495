"""The look that all plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpssm_torch.data.clock import Clock
from gpssm_torch.data.series import Labels

DATA, MODEL = "#333333", "#1f6fb4"


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Labels hold users' column names, in which a dollar sign must not start a formula."""
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_xlabel(x, **plain)
    ax.set_ylabel(y, **plain)
    ax.set_title(title, fontsize="small", loc="right", **plain)
    ax.spines[["top", "right"]].set_visible(False)


def draw_band(
    ax: Axes,
    x: int | np.ndarray,
    data: np.ndarray | None,
    mean: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    name: str,
) -> None:
    """A mean with its 90% band over the data. `x` is the abscissa, or the first row's number."""
    x = x + np.arange(len(mean)) if np.ndim(x) == 0 else x
    ax.fill_between(x, low, high, color=MODEL, alpha=0.25, linewidth=0, label="90% band")
    ax.plot(x, mean, color=MODEL, linewidth=1.2, label=name)
    if data is not None:
        ax.plot(x, data, ".", color=DATA, markersize=2.5, label="data")
    ax.legend(frameon=False, ncols=3, fontsize="small", loc="lower left", bbox_to_anchor=(0, 0.98))


def draw_calibration(ax: Axes, histogram: np.ndarray) -> None:
    """From the counts of values in each of 20 equally likely slices of their predictions."""
    inside = (histogram[10:] + histogram[9::-1]).cumsum() / max(1, histogram.sum())
    ax.plot([0, 1], [0, 1], ":", color=DATA)
    ax.plot(np.linspace(0, 1, 11), np.r_[0, inside], "o-", color=MODEL, markersize=4)
    label(ax, "probability of the central interval", "share of the data inside", "below the diagonal is overconfident")


def stamp_of(clock: Clock | None, row: int, *, verbatim: bool = True) -> str:
    """What the user calls a row."""
    if clock is None:
        return f"row {row}"
    return str(clock.labels(row, row + 1, verbatim=verbatim)[0]).removesuffix(" 00:00:00")


def label_time(ax: Axes, labels: Labels | None, y: str) -> None:
    """For an axis in rows, which shows their stamps if they have any."""
    if labels is None or (clock := labels.clock) is None:
        return label(ax, "row", y)
    ax.locator_params("x", nbins=5, integer=True)
    # Not verbatim, or a tick in a gap would look unlike the others.
    ax.xaxis.set_major_formatter(
        lambda row, _: stamp_of(clock, int(row), verbatim=False).replace(" ", "\n") if row >= 0 else ""
    )
    label(ax, str(labels.rows.name or "time"), y)
