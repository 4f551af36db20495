"""The run report: one HTML file with its pictures inside, and no script."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from itertools import combinations, islice

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpssm_torch.data.series import Series, Window
from gpssm_torch.evaluation import analysis
from gpssm_torch.evaluation.holdout import busiest_channels
from gpssm_torch.model import GPSSM
from gpssm_torch.report import components, plots, population, summary
from gpssm_torch.report.drawing import draw_band, draw_calibration, label
from gpssm_torch.report.names import axis_name, output_name
from gpssm_torch.runtime.files import atomic_write
from gpssm_torch.ssm.record import Scores

SHOWN_ROWS = 600
WIDE, SQUARE = (9.6, 2.5), (4.7, 3.6)

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>GP-SSM report</title><style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 980px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { margin: 1.6em 0 0.2em; font-size: 1.2em } p { margin: 0.2em 0 0.6em; color: #555 } img { max-width: 100% }
table { border-collapse: collapse } th, td { text-align: left; padding: 0.2em 1.2em 0.2em 0; vertical-align: top }
th { white-space: nowrap }
.advice { background: #fff4e0; border-left: 4px solid #e69500; padding: 0.4em 0.8em; color: #222 }
</style></head><body><h1>GP-SSM report</h1>
"""


def _picture(draw: Callable[[Axes], None], size: tuple[float, float], description: str) -> str:
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img width="{round(100 * size[0])}" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _heading(title: str, explanation: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(explanation)}</p>"


def _table(rows: Sequence[Sequence[str]], *, headed: bool) -> str:
    def cell(row: int, column: int, text: str) -> str:
        tag = "th" if (row if headed else column) == 0 else "td"
        return f"<{tag}>{escape(text)}</{tag}>"

    return (
        "<table>"
        + "".join(f"<tr>{''.join(cell(r, c, text) for c, text in enumerate(row))}</tr>" for r, row in enumerate(rows))
        + "</table>"
    )


def _held_out_forecast(ax: Axes, model: GPSSM, rows: torch.Tensor, channel: int) -> None:
    data, mean, low, high = rows[:, :SHOWN_ROWS].numpy()
    draw_band(ax, 1, data, mean, low, high, "forecast")
    label(ax, "rows ahead", axis_name(model, channel))


def _behaviour(model: GPSSM, bin_width: float | None) -> Iterator[str]:
    held = " The inputs are held at their means." if model.transition.input_dim else ""
    yield _heading(
        "Equilibria and cycles", f"With the process noise off. Spreads and shares are over 50 sampled functions.{held}"
    )
    rows = [("Fixed point", "Eigenvalues", "Largest modulus", "Present in", "Stable in")]
    rounding = 1e-12 * model.transition.state_scaler.scale.cpu()
    for point in analysis.fixed_points(model)[:12]:
        pairs = zip(*(part * (part.abs() > rounding) for part in (point.state, point.state_std)), strict=True)
        state = ", ".join(f"{value + 0:.4g} ± {std:.2g}" for value, std in pairs)
        values = ", ".join(
            f"{v.real:.3f} ± {v.imag:.3f}i" if v.imag else f"{v.real:.3f}"
            for v in point.eigenvalues.tolist()
            if v.imag >= 0
        )
        radius = f"{point.eigenvalues[0].abs():.3f} ± {point.radius_std:.2g}"
        rows.append((state, values, radius, f"{point.probability:.0%}", f"{point.stable_probability:.0%}"))
    yield _table(rows, headed=True) if len(rows) > 1 else "<p>No fixed point lies near the data.</p>"
    if (cycle := analysis.limit_cycle(model)) is None:
        yield "<p>No limit cycle: noiseless runs do not settle into a regular oscillation.</p>"
    else:
        hertz = f" ({1 / (cycle.period * bin_width):.2f} Hz)" if bin_width else ""
        yield (
            f"<p>A limit cycle of {cycle.period:.1f} ± {cycle.period_std:.1f} rows{hertz} is present in "
            f"{cycle.probability:.0%}.</p>"
        )


def _sections(model: GPSSM, series: Series, scores: Scores, source: str) -> Iterator[str]:
    counts, size = model.likelihood.counts, model.transition.state_dim
    channels, bin_width = busiest_channels(series, counts).tolist(), model.record.get("source", {}).get("bin_width")
    longest = max(series.whole(), key=lambda window: window.stop)
    shown = series.select([Window(longest.trial, 0, min(longest.stop, SHOWN_ROWS))])
    names = [output_name(model, channel) for channel in range(model.likelihood.output_dim)]
    yield _table(
        [("Data", f"{source}: {', '.join(names[:12])}{', …' * (len(names) > 12)}"), *summary.facts(model, scores)],
        headed=False,
    )
    yield from (f'<p class="advice">{escape(note)}</p>' for note in summary.advice(model, scores))

    yield _heading(
        "Firing rates" if counts else "Fit",
        f"The first {shown.lengths[0]} rows. The band is for the noiseless signal, so the data scatter around it.",
    )
    for channel in channels:
        yield _picture(partial(plots.smoothed, model=model, y=shown, channel=channel), WIDE, f"Fit of {names[channel]}")
    if member := summary.with_components(model):
        yield _heading(
            "Trend and seasons",
            "Each channel is their sum, plus a remainder and noise."
            + " They are shown after the transform." * (model.likelihood.warp is not None),
        )
        for part in (part for part in member.record["components"] if part["channel"] in channels):
            rows_shown = series.select(
                [Window(longest.trial, 0, min(longest.stop, int(SHOWN_ROWS + 3 * part["period"])))]
            )
            draw = partial(components.draw, model=member, series=rows_shown, part=part, name=names[part["channel"]])
            yield _picture(draw, WIDE, f"{components.title(part)} of {names[part['channel']]}")
    if "forecast" in scores:
        yield _heading(
            "Held-out forecast", "A free run over rows that the model had not seen. The band includes the noise."
        )
        for rows, channel in zip(scores["forecast"].unbind(-1), scores["forecast_channels"], strict=True):
            yield _picture(
                partial(_held_out_forecast, model=model, rows=rows, channel=channel),
                WIDE,
                f"Forecast of {names[channel]}",
            )
    if counts:
        yield _heading("Spectrum", "A rhythm that the model has learned shows as a peak in both curves.")
        stretch = series.select([Window(longest.trial, 0, min(longest.stop, 20_000))])
        for channel in channels[:2]:
            draw = partial(plots.spectrum, model=model, y=stretch, channel=channel, bin_width=bin_width)
            yield _picture(draw, SQUARE, f"Spectrum of {names[channel]}")

    if model.likelihood.is_population and size > 1:
        yield _heading(
            "Latent axes",
            "The states, turned so that the first axes explain the most. A dot marks where trials begin, "
            "and the flow shows where the state goes next.",
        )
        yield _picture(partial(population.trajectories, model=model, y=series), SQUARE, "Trajectories by condition")
        yield _picture(partial(population.flow, model=model), SQUARE, "The flow field")
        yield _picture(partial(population.shares, model=model), SQUARE, "The share of each axis")
    yield _heading(
        "Learned transition",
        "Slices through the mean of the other states." if size > 2 else "The expected step from each state.",
    )
    for dims in islice(combinations(range(size), 2), 4) if size > 1 else [(0,)]:
        yield _picture(partial(plots.transition, model=model, dims=dims), SQUARE, "The learned transition")
    yield from _behaviour(model, bin_width)

    yield _heading(
        "Training and calibration",
        "The bound should level off. It is noisy in svi mode, and jumps where held-out rows join the training. "
        "Held-out one-step intervals should follow the diagonal.",
    )
    if "bound" in model.record:
        yield _picture(partial(plots.bound, model=model), SQUARE, "The bound during training")
    if "ranks" in scores:
        yield _picture(partial(draw_calibration, histogram=scores["ranks"].numpy()), SQUARE, "Calibration")
    yield _heading(
        "Filter health",
        "A short dip is a surprise, such as an outlier. A long one means that the filter lost the state.",
    )
    yield _picture(partial(plots.filter_health, model=model, y=shown), WIDE, "Filter health")


def write_report(model: GPSSM, series: Series, scores: Scores, source: str, path: str | os.PathLike[str]) -> None:
    """Write the report on `series`, which `source` names, with the held-out `scores` of `holdout.evaluate`."""
    page = _HEAD + "\n".join(_sections(model, series, scores, source)) + "\n</body></html>\n"
    with atomic_write(path) as file:
        file.write(page.encode("utf-8", "replace"))
