"""The run report: a verdict, and then the evidence."""

import os
from collections.abc import Iterator
from functools import partial
from html import escape
from itertools import combinations, islice
from typing import cast

import torch
from matplotlib.axes import Axes

from gpssm_torch.data.series import Labels, Series, Window
from gpssm_torch.evaluation import analysis
from gpssm_torch.evaluation.holdout import busiest_channels
from gpssm_torch.inference import summary
from gpssm_torch.inference.summary import html_table
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.model import GPSSM
from gpssm_torch.report import components, diagnostics, plots, population
from gpssm_torch.report.drawing import draw_band, draw_calibration, label_time, stamp_of
from gpssm_torch.report.html import HEAD, SQUARE, WIDE, heading, picture
from gpssm_torch.report.names import axis_name, output_name
from gpssm_torch.runtime.files import atomic_write
from gpssm_torch.ssm.record import Scores

SHOWN_ROWS, CHECKED_ROWS = 600, 5000


def _held_out_forecast(
    ax: Axes, model: GPSSM, rows: torch.Tensor, channel: int, start: int, labels: Labels | None
) -> None:
    data, mean, low, high = rows[:, :SHOWN_ROWS].numpy()
    draw_band(ax, start, data, mean, low, high, "forecast")
    label_time(ax, labels, axis_name(model, channel))


def behaviour(model: GPSSM, bin_width: float | None) -> Iterator[str]:
    held = " The inputs are held at their means." if model.transition.input_dim else ""
    yield heading(
        "Equilibria and cycles",
        "The system rests at a fixed point, and returns to it if the largest modulus is below 1. "
        f"Spreads and shares are over 50 sampled functions.{held}",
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
    yield html_table(rows, headed=True) if len(rows) > 1 else "<p>No fixed point lies near the data.</p>"
    if (cycle := analysis.limit_cycle(model)) is None:
        yield "<p>No limit cycle: noiseless runs do not settle into a regular oscillation.</p>"
    else:
        hertz = f" ({1 / (cycle.period * bin_width):.2f} Hz)" if bin_width else ""
        yield (
            f"<p>A limit cycle of {cycle.period:.1f} ± {cycle.period_std:.1f} rows{hertz} is present in "
            f"{cycle.probability:.0%}.</p>"
        )


def _held_out(model: GPSSM, series: Series, scores: Scores) -> Iterator[str]:
    if "forecast" in scores:
        yield heading(
            "Held-out forecast", "The model had not seen these rows, and nine in ten dots should lie inside the band."
        )
        trial, start = scores.get("forecast_start", (0, 1))
        labels = series.labels[trial] if series.labels and "forecast_start" in scores else None
        for rows, channel in zip(scores["forecast"].unbind(-1), scores["forecast_channels"], strict=True):
            draw = partial(_held_out_forecast, model=model, rows=rows, channel=channel, start=start, labels=labels)
            yield picture(draw, WIDE, f"Forecast of {output_name(model, channel)}")
    if "horizon_errors" in scores:
        yield heading("Error against horizon", "Lower is better, and near 1 a forecast is no better than the mean.")
        yield picture(
            partial(diagnostics.draw_horizons, errors=scores["horizon_errors"]), SQUARE, "Error against horizon"
        )
    if "ranks" in scores:
        yield heading("Calibration", "Honest one-step intervals on the held-out rows follow the diagonal.")
        yield picture(partial(draw_calibration, histogram=scores["ranks"].numpy()), SQUARE, "Calibration")


def _fit(model: GPSSM, series: Series, trial: int, channels: list[int], bin_width: float | None) -> Iterator[str]:
    counts, shown = model.likelihood.counts, series.head(trial, SHOWN_ROWS)
    yield heading(
        "Firing rates" if counts else "Fit",
        f"Over the first {shown.lengths[0]} rows, the band is for the noiseless signal, so the data scatter around it.",
    )
    for channel in channels:
        yield picture(
            partial(plots.smoothed, model=model, y=shown, channel=channel),
            WIDE,
            f"Fit of {output_name(model, channel)}",
        )
    if member := summary.with_components(model.mixture):
        after = ", after its transform," * (model.likelihood.warp is not None)
        yield heading("Trend and seasons", f"Each channel{after} is their sum, plus a remainder and noise.")
        for part in (part for part in member.record["components"] if part["channel"] in channels):
            rows, name = series.head(trial, int(SHOWN_ROWS + 3 * part["period"])), output_name(model, part["channel"])
            draw = partial(components.draw, model=cast(GPSSM, member), series=rows, part=part, name=name)
            yield picture(draw, WIDE, f"{components.title(part)} of {name}")
    if counts:
        yield heading("Spectrum", "A rhythm that the model has learned shows as a peak in both curves.")
        for channel in channels[:2]:
            spectrum = partial(
                plots.spectrum, model=model, y=series.head(trial, 20_000), channel=channel, bin_width=bin_width
            )
            yield picture(spectrum, SQUARE, f"Spectrum of {output_name(model, channel)}")


def _residuals(model: GPSSM, series: Series, trial: int, channels: list[int]) -> Iterator[str]:
    rows = series.select([Window(trial, 0, CHECKED_ROWS)])
    errors, clock = diagnostics.residuals(model, rows), series.labels[trial].clock if series.labels else None
    yield heading(
        "Residuals",
        "One-step errors that leave the grey band are related to their own past, or to an input's, "
        "which means that the model has missed something.",
    )
    for channel in channels[:2]:
        for inputs in [None, *rows.inputs * bool(series.input_dim)]:
            draw = partial(diagnostics.draw_correlations, model=model, errors=errors, channel=channel, inputs=inputs)
            yield picture(draw, SQUARE, f"Correlations of the residuals of {output_name(model, channel)}")
    if found := diagnostics.incredible_rows(errors):
        yield heading(
            "Incredible rows",
            f"Among the first {len(errors)}, these lie far from their predictions, so look for a fault of the sensor, "
            "or an event that is not in the table.",
        )
        lines = [
            (stamp_of(clock, row), output_name(model, e), f"{rows.outputs[0][row, e]:.6g}", f"{size:+.0f}")
            for row, e, size in found
        ]
        yield html_table([("When", "Channel", "Reading", "Standard deviations off"), *lines], headed=True)


def _dynamics(model: GPSSM, series: Series, channels: list[int]) -> Iterator[str]:
    size = model.transition.state_dim
    if model.transition.input_dim and not model.likelihood.counts and model.likelihood.can_sample:
        yield heading(
            "Step responses",
            "Check the sign, size and speed of each input's effect against what you know of the plant.",
        )
        for column in range(min(4, model.transition.input_dim)):
            response = diagnostics.step_response(model, column)
            for channel in channels[:2]:
                draw = partial(diagnostics.draw_step, model=model, response=response, column=column, channel=channel)
                yield picture(draw, SQUARE, f"Step response of {output_name(model, channel)}")
    if model.likelihood.is_population and size > 1:
        yield heading(
            "Latent axes",
            "On the two axes that explain the most, trials start at a dot, "
            "and the arrows show where the state goes next.",
        )
        yield picture(partial(population.trajectories, model=model, y=series), SQUARE, "Trajectories by condition")
        yield picture(partial(population.flow, model=model), SQUARE, "The flow field")
        yield picture(partial(population.shares, model=model), SQUARE, "The share of each axis")
    elif not model.record.get("components"):
        how = (
            "The state settles where the curve crosses the diagonal."
            if size == 1
            else "Arrows show where the state goes next, with any other states at their means."
        )
        yield heading("Learned transition", how)
        for dims in islice(combinations(range(size), 2), 4) if size > 1 else [(0,)]:
            yield picture(partial(plots.transition, model=model, dims=dims), SQUARE, "The learned transition")


def _sections(model: GPSSM, series: Series, scores: Scores, source: str) -> Iterator[str]:
    channels, bin_width = (
        busiest_channels(series, model.likelihood.counts).tolist(),
        model.record.get("source", {}).get("bin_width"),
    )
    trial = max(series.whole(), key=lambda window: window.stop).trial
    names = [output_name(model, channel) for channel in range(model.likelihood.output_dim)]
    doubtful = " doubtful" * bool(summary.advice(model, scores))
    yield f'<div class="verdict{doubtful}">{html_table(summary.verdict(model, scores))}</div>'
    yield heading("The run", "What was fitted, and the figures behind the verdict.")
    yield html_table(
        [
            ("Data", f"{source}: {', '.join(names[:12])}{', …' * (len(names) > 12)}"),
            *summary.facts(model.mixture, scores),
        ]
    )
    sections = [_held_out(model, series, scores), _fit(model, series, trial, channels, bin_width)]
    sections += [_residuals(model, series, trial, channels)] * (
        model.likelihood.can_sample and not model.likelihood.counts
    )
    sections += [
        _dynamics(model, series, channels),
        *[behaviour(model, bin_width)] * (not model.record.get("components")),
    ]
    for section in sections:
        try:
            yield from section
        except Diverged as error:  # the report of a fit that failed is needed the most
            yield f"<p>{escape(str(error))}</p>"
    if "bound" in model.record:
        yield heading("Training", "The bound should level off, with a jump where held-out rows join the training.")
        yield picture(partial(plots.bound, model=model), SQUARE, "The bound during training")
    yield heading(
        "Filter health", "A short dip is a surprise, such as an outlier, and a long one means that the state was lost."
    )
    yield picture(partial(plots.filter_health, model=model, y=series.head(trial, SHOWN_ROWS)), WIDE, "Filter health")


def write_report(model: GPSSM, series: Series, scores: Scores, source: str, path: str | os.PathLike[str]) -> None:
    """Write the report on `series`, which `source` names, with the held-out `scores` of `holdout.evaluate`."""
    page = HEAD + "\n".join(_sections(model, series, scores, source)) + "\n</body></html>\n"
    with atomic_write(path) as file:
        file.write(page.encode("utf-8", "replace"))
