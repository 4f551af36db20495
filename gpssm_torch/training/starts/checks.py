"""Checks that data can be learned from, before a fit and after it."""

import warnings

import numpy as np

from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.data.sessions import fewest_shared_units
from gpssm_torch.data.suspects import repeated_value
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.memory import require_memory
from gpssm_torch.svi.segments import BATCH_ROWS
from gpssm_torch.training.settings import Settings

FEWEST_ROWS = 10
MOST_CHANNELS = 2000
COLLAPSED_NOISE = 1e-3  # a one-step variance, as a share of the channel's
INSPECTED_TRIALS = 200  # these two bound the time spent in looking for a repeated value
INSPECTED_ROWS = 5000
BYTES_PER_VALUE = 8.0


def channel_label(series: Series, channel: int) -> str | int:
    return series.output_names[channel] if series.output_names else int(channel)


def _check_shape(series: Series) -> None:
    steps = sum(series.lengths) - len(series.lengths)
    if steps < FEWEST_ROWS - 1:
        raise ValueError(
            f"y is too short: it has {steps} step(s) from one row to the next, and needs {FEWEST_ROWS - 1}. "
            "Time must run down the rows, in the shape (T, E)."
        )
    if series.output_dim > MOST_CHANNELS:
        subject = "y" if series.sessions is None else "A session of y"
        raise ValueError(
            f"{subject} has {series.output_dim} channels, and the limit is {MOST_CHANNELS}. Is it transposed?"
        )
    if series.input_dim > MOST_CHANNELS:
        raise ValueError(f"inputs has {series.input_dim} columns, and the limit is {MOST_CHANNELS}. Is it transposed?")


def _require_regression_memory(series: Series) -> None:
    """A rough count of the values in each channel's Newton system, and in the design that they share."""
    width = series.input_dim + 2
    newton_values = width**2 * (6 * series.output_dim + 40)
    design_values = width * BATCH_ROWS * (8 + min(width, series.output_dim))
    require_memory(
        BYTES_PER_VALUE * (newton_values + design_values),
        f"A fit with {series.input_dim} inputs",
        "Use fewer, such as their principal components.",
    )


def check_trainable(series: Series) -> list[str]:
    """Raise if nothing can be learned from these data. Return warnings about what is odd in them."""
    _check_shape(series)
    _require_regression_memory(series)
    if series.sessions is None:
        return _check_observed(series)
    notes = []
    for number, part in enumerate(series.by_session()):
        if part.lengths:
            notes += _check_observed(part, f"Session {number} of y")
    return notes


def _check_observed(series: Series, subject: str = "y") -> list[str]:
    observed = column_moments(series.outputs).observed
    if observed.sum() == 0:
        raise ValueError(f"{subject} is all NaN: there is nothing observed to learn from.")
    if observed.sum() < FEWEST_ROWS:
        raise ValueError(
            f"{subject} has {observed.sum():.0f} observed value(s), the rest NaN, and needs {FEWEST_ROWS}."
        )

    absent = [channel_label(series, channel) for channel in np.flatnonzero(observed == 0).tolist()]
    if not absent:
        return []
    note = f"Channel(s) {absent} are never observed, so their predictions mean nothing."
    if subject != "y":
        note = f"{subject}: {note}"
    warnings.warn(note, stacklevel=2)
    return [note]


def require_step_memory(settings: Settings, series: Series) -> None:
    """Refuse, before any search, the sizes of a training step that cannot fit in memory.

    Typical values stand in for the sizes that the search has yet to choose.
    """
    state_dim = 4 if settings.state_dim == "auto" else int(settings.state_dim)
    num_inducing = settings.num_inducing or 30
    if settings.mode == "batch":
        num_rows = sum(series.lengths)
    else:
        buffered_length = (settings.segment_length or 100) + 2 * (settings.buffer or 10)
        num_rows = (settings.num_segments or 1) * min(max(series.lengths), buffered_length)
    values_per_row = 10 * series.output_dim + 4 * series.input_dim + 40 * state_dim + 6 * num_inducing
    require_memory(
        BYTES_PER_VALUE * num_rows * values_per_row,
        f"A training step on {num_rows} rows",
        'Lower num_segments or segment_length, with mode="svi".',
    )


def weak_links(model: GPSSM, series: Series) -> list[str]:
    """A note if a population's trials fall into groups that too few shared units tie to one state space."""
    for view, part in zip(model.sessions(), series.by_session(), strict=True):
        if not part.lengths or not view.likelihood.is_population:
            continue
        shared = fewest_shared_units(part, view.likelihood.count_channels.cpu().numpy())
        if shared and shared < model.transition.state_dim:
            return [
                f"Some trials share only {shared} unit(s) with the others, which cannot align "
                f"{model.transition.state_dim} states. Give those units a column on each day, so that the days "
                "become sessions."
            ]
    return []


def collapses(model: GPSSM, series: Series) -> list[str]:
    """Notes on the channels whose noise has shrunk onto a value that most rows repeat."""
    likelihood = model.likelihood
    if likelihood.start not in ("linear", "gp"):
        return []
    loadings = likelihood.get_buffer("weights")[:, model.transition.integrators : likelihood.state_dim]
    observation_noise = likelihood.log_noises()[0].exp()
    one_step_variance = observation_noise + loadings.square() @ model.transition.log_noise.exp()

    notes = []
    for channel in (one_step_variance < COLLAPSED_NOISE).nonzero()[:, 0].tolist():
        readings = [np.asarray(trial[:INSPECTED_ROWS, channel], float) for trial in series.outputs[:INSPECTED_TRIALS]]
        repeated = repeated_value(np.concatenate(readings))
        if repeated is None:
            continue
        value, rows = repeated
        notes.append(
            f"Channel {channel_label(series, channel)!r} is exactly {value:g} in rows {rows}, and its noise has "
            'collapsed onto that value, so its bands are too narrow. For counts or events use likelihood="poisson" or '
            '"bernoulli". Otherwise use "gaussian", or fix observation_noise.'
        )
    return notes
