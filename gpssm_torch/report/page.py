"""The run report: a verdict, and then the evidence.

Each section is a generator of pieces of HTML, so that one whose filter diverges keeps what it has already made.
"""

import os
from collections.abc import Iterator
from functools import partial
from html import escape
from itertools import combinations, islice
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from gpssm_torch.data.series import Labels, Series, Window
from gpssm_torch.evaluation.holdout import busiest_channels
from gpssm_torch.inference import summary
from gpssm_torch.inference.summary import html_table
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.model import GPSSM
from gpssm_torch.report import components, diagnostics, equilibria, plots, population
from gpssm_torch.report.drawing import draw_band, draw_calibration, label_time, stamp_of
from gpssm_torch.report.html import FOOT, HEAD, SQUARE, WIDE, heading, picture
from gpssm_torch.report.names import axis_name, output_name
from gpssm_torch.runtime.files import atomic_write
from gpssm_torch.ssm.record import Scores

# These keep the report short, and quick to write, however large the data are.
SHOWN_ROWS = 600  # of a plot against time
SHOWN_PERIODS = 3  # of a season, beyond those rows
RESIDUAL_ROWS = 5000
SPECTRUM_ROWS = 20_000
MOST_NAMED_CHANNELS = 12
MOST_DETAILED_CHANNELS = 2  # that get a spectrum, correlations and step responses
MOST_STEPPED_INPUTS = 4
MOST_PHASE_PORTRAITS = 4


def write_report(model: GPSSM, series: Series, scores: Scores, source: str, path: str | os.PathLike[str]) -> None:
    """Write the report on `series`, which `source` names, with the held-out `scores` of `holdout.evaluate`."""
    page = HEAD + "\n".join(_body(model, series, scores, source)) + FOOT
    with atomic_write(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _body(model: GPSSM, series: Series, scores: Scores, source: str) -> Iterator[str]:
    longest_trial = int(np.argmax(series.lengths))
    yield from _verdict(model, scores, source)
    for section in _evidence(model, series, scores, longest_trial):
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
    shown = series.head(longest_trial, SHOWN_ROWS)
    yield picture(partial(plots.filter_health, model=model, y=shown), WIDE, "Filter health")


def _evidence(model: GPSSM, series: Series, scores: Scores, trial: int) -> list[Iterator[str]]:
    """The sections that suit this model. Those that show one trial show `trial`."""
    likelihood = model.likelihood
    channels = busiest_channels(series, likelihood.counts).tolist()
    detailed_channels = channels[:MOST_DETAILED_CHANNELS]
    bin_width = model.record.get("source", {}).get("bin_width")
    has_components = bool(model.record.get("components"))

    sections = [
        _held_out(model, series, scores),
        _fit(model, series, trial, channels),
        _components(model, series, trial, channels),
    ]
    if likelihood.counts:
        sections.append(_spectra(model, series, trial, detailed_channels, bin_width))
    elif likelihood.can_sample:
        sections.append(_residuals(model, series, trial, detailed_channels))
        if model.transition.input_dim:
            sections.append(_step_responses(model, detailed_channels))
    if likelihood.is_population and model.transition.state_dim > 1:
        sections.append(_latent_axes(model, series))
    elif not has_components:
        sections.append(_transition(model))
    if not has_components:
        sections.append(equilibria.section(model, bin_width))
    return sections


def _verdict(model: GPSSM, scores: Scores, source: str) -> Iterator[str]:
    style = "verdict doubtful" if summary.advice(model, scores) else "verdict"
    yield f'<div class="{style}">{html_table(summary.verdict(model, scores))}</div>'

    num_channels = model.likelihood.output_dim
    names = [output_name(model, channel) for channel in range(min(num_channels, MOST_NAMED_CHANNELS))]
    if num_channels > MOST_NAMED_CHANNELS:
        names.append("…")
    yield heading("The run", "What was fitted, and the figures behind the verdict.")
    yield html_table([("Data", f"{source}: {', '.join(names)}"), *summary.facts(model.mixture, scores)])


def _held_out(model: GPSSM, series: Series, scores: Scores) -> Iterator[str]:
    if "forecast" in scores:
        yield from _held_out_forecasts(model, series, scores)
    if "horizon_errors" in scores:
        yield heading("Error against horizon", "Lower is better, and near 1 a forecast is no better than the mean.")
        draw_errors = partial(diagnostics.draw_horizons, errors=scores["horizon_errors"])
        yield picture(draw_errors, SQUARE, "Error against horizon")
    if "ranks" in scores:
        yield heading("Calibration", "Honest one-step intervals on the held-out rows follow the diagonal.")
        yield picture(partial(draw_calibration, histogram=scores["ranks"].numpy()), SQUARE, "Calibration")


def _held_out_forecasts(model: GPSSM, series: Series, scores: Scores) -> Iterator[str]:
    yield heading(
        "Held-out forecast", "The model had not seen these rows, and nine in ten dots should lie inside the band."
    )
    start = 1  # if the scores do not say where the forecast began, its rows are counted from there
    labels = None
    if "forecast_start" in scores:
        trial, start = scores["forecast_start"]
        labels = series.labels[trial] if series.labels else None
    for curves, channel in zip(scores["forecast"].unbind(-1), scores["forecast_channels"], strict=True):
        draw = partial(_draw_forecast, curves=curves, start=start, labels=labels, name=axis_name(model, channel))
        yield picture(draw, WIDE, f"Forecast of {output_name(model, channel)}")


def _draw_forecast(ax: Axes, curves: Tensor, start: int, labels: Labels | None, name: str) -> None:
    """One channel (4, H) of `Scores["forecast"]`."""
    data, mean, low, high = curves[:, :SHOWN_ROWS].numpy()
    draw_band(ax, start + np.arange(len(mean)), mean, low, high, "forecast", data)
    label_time(ax, labels, name)


def _fit(model: GPSSM, series: Series, trial: int, channels: list[int]) -> Iterator[str]:
    shown = series.head(trial, SHOWN_ROWS)
    yield heading(
        "Firing rates" if model.likelihood.counts else "Fit",
        f"Over the first {shown.lengths[0]} rows, the band is for the noiseless signal, so the data scatter around it.",
    )
    for channel in channels:
        draw = partial(plots.smoothed, model=model, y=shown, channel=channel)
        yield picture(draw, WIDE, f"Fit of {output_name(model, channel)}")


def _components(model: GPSSM, series: Series, trial: int, channels: list[int]) -> Iterator[str]:
    member = summary.with_components(model.mixture)
    if member is None:
        return
    subject = "Each channel" if model.likelihood.warp is None else "Each channel, after its transform,"
    yield heading("Trend and seasons", f"{subject} is their sum, plus a remainder and noise.")
    for component in member.record["components"]:
        if component["channel"] not in channels:
            continue
        shown = series.head(trial, int(SHOWN_ROWS + SHOWN_PERIODS * component["period"]))
        name = output_name(model, component["channel"])
        draw = partial(components.draw, model=cast(GPSSM, member), series=shown, component=component, name=name)
        yield picture(draw, WIDE, f"{components.title(component)} of {name}")


def _spectra(model: GPSSM, series: Series, trial: int, channels: list[int], bin_width: float | None) -> Iterator[str]:
    yield heading("Spectrum", "A rhythm that the model has learned shows as a peak in both curves.")
    analysed = series.head(trial, SPECTRUM_ROWS)
    for channel in channels:
        draw = partial(plots.spectrum, model=model, y=analysed, channel=channel, bin_width=bin_width)
        yield picture(draw, SQUARE, f"Spectrum of {output_name(model, channel)}")


def _residuals(model: GPSSM, series: Series, trial: int, channels: list[int]) -> Iterator[str]:
    checked = series.select([Window(trial, 0, RESIDUAL_ROWS)])
    errors = diagnostics.residuals(model, checked)
    yield heading(
        "Residuals",
        "One-step errors that leave the grey band are related to their own past, or to an input's, "
        "which means that the model has missed something.",
    )
    for channel in channels:
        description = f"Correlations of the residuals of {output_name(model, channel)}"
        draw = partial(diagnostics.draw_autocorrelation, model=model, errors=errors, channel=channel)
        yield picture(draw, SQUARE, description)
        if series.input_dim:
            inputs = checked.inputs[0]
            draw = partial(
                diagnostics.draw_input_correlations, model=model, errors=errors, channel=channel, inputs=inputs
            )
            yield picture(draw, SQUARE, description)
    labels = series.labels[trial] if series.labels else None
    yield from _outliers(model, checked.outputs[0], errors, labels)


def _outliers(model: GPSSM, outputs: np.ndarray, errors: np.ndarray, labels: Labels | None) -> Iterator[str]:
    outliers = diagnostics.outlying_rows(errors)
    if not outliers:
        return
    yield heading(
        "Incredible rows",
        f"Among the first {len(errors)}, these lie far from their predictions, so look for a fault of the sensor, "
        "or an event that is not in the table.",
    )
    clock = None if labels is None else labels.clock
    rows = [("When", "Channel", "Reading", "Standard deviations off")]
    for outlier in outliers:
        when = stamp_of(clock, outlier.row)
        reading = outputs[outlier.row, outlier.channel]
        rows.append((when, output_name(model, outlier.channel), f"{reading:.6g}", f"{outlier.residual:+.0f}"))
    yield html_table(rows, headed=True)


def _step_responses(model: GPSSM, channels: list[int]) -> Iterator[str]:
    yield heading(
        "Step responses", "Check the sign, size and speed of each input's effect against what you know of the plant."
    )
    for column in range(min(MOST_STEPPED_INPUTS, model.transition.input_dim)):
        response = diagnostics.step_response(model, column)
        for channel in channels:
            draw = partial(diagnostics.draw_step, model=model, response=response, column=column, channel=channel)
            yield picture(draw, SQUARE, f"Step response of {output_name(model, channel)}")


def _latent_axes(model: GPSSM, series: Series) -> Iterator[str]:
    yield heading(
        "Latent axes",
        "On the two axes that explain the most, trials start at a dot, and the arrows show where the state goes next.",
    )
    yield picture(partial(population.trajectories, model=model, y=series), SQUARE, "Trajectories by condition")
    yield picture(partial(population.flow, model=model), SQUARE, "The flow field")
    yield picture(partial(population.shares, model=model), SQUARE, "The share of each axis")


def _transition(model: GPSSM) -> Iterator[str]:
    state_dim = model.transition.state_dim
    views: list[tuple[int, ...]]
    if state_dim == 1:
        explanation = "The state settles where the curve crosses the diagonal."
        views = [(0,)]
    else:
        explanation = "Arrows show where the state goes next, with any other states at their means."
        views = list(islice(combinations(range(state_dim), 2), MOST_PHASE_PORTRAITS))
    yield heading("Learned transition", explanation)
    for dims in views:
        yield picture(partial(plots.transition, model=model, dims=dims), SQUARE, "The learned transition")
