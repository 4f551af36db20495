"""The run report: a verdict, and then the evidence.

Each section is a generator of pieces of HTML, so that one whose filter diverges keeps what it has already made.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from html import escape
from itertools import combinations, islice
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from gpssm_torch.data.series import Labels, Series, column_moments
from gpssm_torch.evaluation.holdout import SHOWN_CHANNELS
from gpssm_torch.inference import summary
from gpssm_torch.inference.summary import html_table
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.model import GPSSM
from gpssm_torch.report import components, conditions, diagnostics, equilibria, plots, population
from gpssm_torch.report.drawing import draw_band, draw_calibration, label_time, stamp_of
from gpssm_torch.report.html import FOOT, HEAD, LARGE, SQUARE, WIDE, heading, picture
from gpssm_torch.report.names import axis_name, output_name, row_length
from gpssm_torch.report.sessions import SessionData, sessions_in
from gpssm_torch.runtime.ambient import verb
from gpssm_torch.runtime.checks import given, warn_unused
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

FEWEST_SPECTRUM_ROWS = 64  # the spectrum of one shorter trial is noise


@verb
def write_report(
    model: GPSSM,
    series: Series,
    scores: Scores,
    source: str,
    path: str | os.PathLike[str],
    condition: str | None = None,
) -> None:
    """Write the report on `series`, which `source` names, with the held-out `scores` of `holdout.evaluate`.

    A population's flow field is that of the `condition`, by default the commonest.
    """
    page = HEAD + "\n".join(_body(model, series, scores, source, condition)) + FOOT
    with atomic_write(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _body(model: GPSSM, series: Series, scores: Scores, source: str, condition: str | None) -> Iterator[str]:
    sessions = sessions_in(model, series)
    dynamics = _dynamics(model, series, sessions, condition)
    yield from _verdict(model, scores, source)
    sections = [_sessions(model, sessions), _held_out(model, series, scores)]
    for section in [*sections, *_evidence(sessions), *dynamics]:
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
    shown = _longest(sessions[0].series, SHOWN_ROWS)
    yield picture(partial(plots.filter_health, model=sessions[0].model, y=shown), WIDE, "Filter health")


def _longest(series: Series, rows: int) -> Series:
    """The first rows of the longest trial."""
    return series.head(int(np.argmax(series.lengths)), rows)


def _shown_channels(session: SessionData) -> list[int]:
    """The most active units, or else the first channels."""
    is_unit = session.model.likelihood.count_channels.cpu().numpy()
    if not is_unit.any():
        return list(range(min(len(is_unit), SHOWN_CHANNELS)))
    units = np.flatnonzero(is_unit)
    by_falling_rate = np.argsort(-column_moments(session.series.outputs).mean[units], kind="stable")
    return sorted(units[by_falling_rate[:SHOWN_CHANNELS]].tolist())


def _evidence(sessions: list[SessionData]) -> list[Iterator[str]]:
    """The sections about the channels that suit this model. The first session stands for all in the detailed ones."""
    first = sessions[0]
    model = first.model
    series = first.series
    channels = _shown_channels(first)
    detailed_channels = channels[:MOST_DETAILED_CHANNELS]

    sections = [_fit(sessions), _components(model, series, channels)]
    if model.likelihood.counts:
        sections.append(_behaviour(sessions))
        sections.append(_spectra(model, series, detailed_channels))
    elif model.likelihood.can_sample:
        sections.append(_residuals(model, series, detailed_channels))
        if model.transition.input_dim:
            sections.append(_step_responses(model, detailed_channels))
    return sections


def _dynamics(model: GPSSM, series: Series, sessions: list[SessionData], condition: str | None) -> list[Iterator[str]]:
    """The sections about the states. A condition that there is not is refused at once."""
    has_components = bool(model.record.get("components"))
    sections = []
    if model.likelihood.is_population and model.transition.state_dim > 1:
        names = conditions.conditions_from_inputs(model, series)
        condition = conditions.commonest(names) if condition is None else conditions.chosen(condition, names)
        sections.append(_latent_axes(model, series, sessions, names, condition))
    else:
        warn_unused(given(condition=condition), "only a population's report has a flow field for each")
        if not has_components:
            sections.append(_transition(model))
    if not has_components:
        sections.append(equilibria.section(model))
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


def _sessions(model: GPSSM, sessions: list[SessionData]) -> Iterator[str]:
    if len(model.sessions()) == 1:
        return
    yield heading("Sessions", "They share the dynamics, and each has its own units and its own readout.")
    length = row_length(model)
    rows = [("Session", "Units", "Trials", "Length", "Spikes per unit and bin")]
    for session in sessions:
        is_unit = session.model.likelihood.count_channels.cpu().numpy()
        mean_count = column_moments(session.series.outputs).mean[is_unit].mean()
        duration = length.of(sum(session.series.lengths))
        rows.append((session.name, str(is_unit.sum()), str(len(session.numbers)), duration, f"{mean_count:.3g}"))
    yield html_table(rows, headed=True)


def _held_out(model: GPSSM, series: Series, scores: Scores) -> Iterator[str]:
    if "forecast" in scores:
        yield from _held_out_forecasts(model, series, scores)
    if "horizon_errors" in scores:
        yield heading("Error against horizon", "Lower is better, and near 1 a forecast is no better than the mean.")
        draw_errors = partial(diagnostics.draw_horizons, model=model, errors=scores["horizon_errors"])
        yield picture(draw_errors, SQUARE, "Error against horizon")
    if "ranks" in scores:
        yield heading("Calibration", "Honest one-step intervals on the held-out rows follow the diagonal.")
        yield picture(partial(draw_calibration, histogram=scores["ranks"].numpy()), SQUARE, "Calibration")


def _held_out_forecasts(model: GPSSM, series: Series, scores: Scores) -> Iterator[str]:
    yield heading(
        "Held-out forecast", "The model had not seen these data, and nine in ten dots should lie inside the band."
    )
    start = 1  # if the scores do not say where the forecast began, its rows are counted from there
    labels = None
    if "forecast_start" in scores:
        trial, start = scores["forecast_start"]
        labels = series.labels[trial] if series.labels else None
    for curves, channel in zip(scores["forecast"].unbind(-1), scores["forecast_channels"], strict=True):
        draw = partial(_draw_forecast, model=model, curves=curves, start=start, labels=labels, channel=channel)
        yield picture(draw, WIDE, f"Forecast of {output_name(model, channel)}")


def _draw_forecast(ax: Axes, model: GPSSM, curves: Tensor, start: int, labels: Labels | None, channel: int) -> None:
    """One channel (4, H) of `Scores["forecast"]`."""
    data, mean, low, high = curves[:, :SHOWN_ROWS].numpy()
    draw_band(ax, start + np.arange(len(mean)), mean, low, high, "forecast", data)
    label_time(ax, labels, axis_name(model, channel), row_length(model))


def _fit(sessions: list[SessionData]) -> Iterator[str]:
    """Several sessions share the room of one."""
    first = sessions[0]
    are_counts = first.model.likelihood.counts
    duration = row_length(first.model).of(min(SHOWN_ROWS, max(first.series.lengths)))
    yield heading(
        "Firing rates" if are_counts else "Fit",
        f"Over the first {duration}, the band is for the noiseless signal, so the data scatter around it.",
    )
    for session in sessions[:SHOWN_CHANNELS]:
        shown = _longest(session.series, SHOWN_ROWS)
        signals = plots.smoothed_signals(session.model, shown)
        for channel in _shown_channels(session)[: max(1, SHOWN_CHANNELS // len(sessions))]:
            yield _signal_picture(session.model, shown, signals, channel, "rate" if are_counts else "smoothed")


def _signal_picture(model: GPSSM, shown: Series, signals: np.ndarray, channel: int, name: str) -> str:
    draw = partial(plots.draw_signal, model=model, series=shown, signals=signals, channel=channel, name=name)
    return picture(draw, WIDE, f"Fit of {output_name(model, channel)}")


def _behaviour(sessions: list[SessionData]) -> Iterator[str]:
    model = sessions[0].model
    channels = np.flatnonzero(~model.likelihood.count_channels.cpu().numpy())
    if not len(channels):
        return
    yield heading(
        "Behaviour, decoded",
        "The curve comes from the spikes and any inputs, with the behaviour hidden. "
        "If the model was trained on these data, it will do less well on new ones.",
    )
    shown = _most_recorded(sessions[0].series, channels)
    spikes_alone = np.array(shown.outputs[0], float)
    spikes_alone[:, channels] = np.nan
    signals = plots.smoothed_signals(model, replace(shown, outputs=[spikes_alone]))
    for channel in channels[:SHOWN_CHANNELS].tolist():
        yield _signal_picture(model, shown, signals, channel, "decoded")


def _most_recorded(series: Series, channels: np.ndarray) -> Series:
    """The first rows of the trial that has the most values of these channels there."""
    num_values = [np.isfinite(trial[:SHOWN_ROWS, channels]).sum() for trial in series.outputs]
    return series.head(int(np.argmax(num_values)), SHOWN_ROWS)


def _components(model: GPSSM, series: Series, channels: list[int]) -> Iterator[str]:
    member = summary.with_components(model.mixture)
    if member is None:
        return
    subject = "Each channel" if model.likelihood.warp is None else "Each channel, after its transform,"
    yield heading("Trend and seasons", f"{subject} is their sum, plus a remainder and noise.")
    for component in member.record["components"]:
        if component["channel"] not in channels:
            continue
        shown = _longest(series, int(SHOWN_ROWS + SHOWN_PERIODS * component["period"]))
        name = output_name(model, component["channel"])
        length = row_length(model)
        draw = partial(
            components.draw, model=cast(GPSSM, member), series=shown, component=component, name=name, length=length
        )
        yield picture(draw, WIDE, f"{components.title(component, length)} of {name}")


def _spectra(model: GPSSM, series: Series, channels: list[int]) -> Iterator[str]:
    if max(series.lengths) < FEWEST_SPECTRUM_ROWS:
        return
    yield heading("Spectrum", "A rhythm that the model has learned shows as a peak in both curves.")
    analysed = _longest(series, SPECTRUM_ROWS)
    for channel in channels:
        draw = partial(plots.spectrum, model=model, y=analysed, channel=channel)
        yield picture(draw, SQUARE, f"Spectrum of {output_name(model, channel)}")


def _residuals(model: GPSSM, series: Series, channels: list[int]) -> Iterator[str]:
    checked = _longest(series, RESIDUAL_ROWS)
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
    labels = checked.labels[0] if checked.labels else None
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


def _latent_axes(
    model: GPSSM, series: Series, sessions: list[SessionData], names: list[str], condition: str
) -> Iterator[str]:
    explanation = (
        "On the two axes that explain the most, trials start at a dot, and the arrows show where the state goes next."
    )
    if condition:
        explanation += " They are for one condition: choose another with gpssm report --condition."
    if len(sessions) > 1:
        explanation += " Below, the sessions' paths under that flow should agree."
    yield heading("Latent axes", explanation)
    trials = population.smoothed_trials(model, series, names, condition)
    draw = partial(population.draw_trajectories, model=model, trials=trials)
    yield picture(partial(draw, names=names, condition=condition), LARGE, "Trajectories and the flow field")
    if len(sessions) > 1:
        name_of_trial = {number: session.name for session in sessions for number in session.numbers}
        session_names = [name_of_trial[number] for number in range(len(names))]
        alike = trials.of_condition(names, condition)  # a mean over different conditions is no trial's path
        yield picture(
            partial(draw, trials=alike, names=session_names, condition=None), SQUARE, "Trajectories by session"
        )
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
