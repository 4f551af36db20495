"""Co-smoothing: how well some hidden units are predicted from the others (Pei and others, 2021).

The score is the gain in Poisson log likelihood over each hidden unit's own mean count, in bits for each of their
spikes. Its baseline smooths the other units' counts with a Gaussian kernel, and regresses the hidden units on those.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from gpssm_torch.data.poisson_regression import mean_counts, poisson_weights, principal_axes
from gpssm_torch.data.series import Series
from gpssm_torch.inference.rates import expected_outputs
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.ambient import verb
from gpssm_torch.ssm.record import Scores

HIDDEN_EVERY = 4  # by default every fourth unit is hidden, as the Neural Latents Benchmark hides a quarter
LEAST_RATE = 1e-9

# The baseline tries each of these, and the best counts.
SMOOTHING_WIDTHS = (1.0, 3.0)  # bins
LOG_RATE_VARIANCES = (0.03, 0.3, 3.0)  # of its prior, which the regressors share
MOST_REGRESSORS = 256  # principal components. The lesser ones are noise


class Gain(NamedTuple):
    """In log likelihood over the units' mean counts. Those of several sessions add up."""

    nats: float = 0.0
    spikes: float = 0.0

    @staticmethod
    def of(rates: Tensor, counts: Tensor) -> "Gain":
        """Both (N, K). A count that is NaN is left out."""
        counts = counts.double()
        rates = rates.double().clamp_min(LEAST_RATE)
        means = counts.nanmean(0).clamp_min(LEAST_RATE)
        terms = counts * (rates / means).log() - rates + means
        return Gain(float(torch.where(counts.isnan(), 0.0, terms).sum()), float(counts.nansum()))

    def plus(self, other: "Gain") -> "Gain":
        return Gain(self.nats + other.nats, self.spikes + other.spikes)

    @property
    def bits_per_spike(self) -> float:
        return self.nats / (max(self.spikes, 1.0) * math.log(2))


@verb
def co_smoothing(model: GPSSM, y: Any, inputs: Any = None, *, hidden: Any = None) -> float:
    """Bits per spike with which the model predicts the `hidden` units of `y` from its other units.

    Zero is as good as each hidden unit's own mean count in `y`. Channels that are not counts are hidden too, and are
    not scored. Pass rows that training has not seen.

    Args:
        y: Counts, in any form that `smooth` takes.
        inputs: As for `smooth`.
        hidden: The units' names, their positions, or a mask (E,). Default: every fourth unit of each session.
    """
    if not model.likelihood.counts:
        raise ValueError('co_smoothing needs a model of counts, such as one with likelihood="poisson".')
    is_hidden = _hidden_channels(model, hidden)
    gain = Gain()
    sessions = zip(model.sessions(), model.known_sessions, model.series(y, inputs).by_session(), strict=True)
    for view, session, series in sessions:
        own_hidden = np.flatnonzero(is_hidden[list(session.columns)])
        if series.lengths and len(own_hidden):
            gain = gain.plus(_model_gain(view, series, own_hidden))
    if not gain.spikes:
        raise ValueError("The hidden units have no spike in y, so there is nothing to score. Hide others.")
    return gain.bits_per_spike


def held_out_scores(model: GPSSM, training: Series, scored: Series, context_lengths: list[int]) -> Scores:
    """For one session, on the rows of `scored` after each trial's context. The baseline learns from `training`."""
    is_hidden = _usual_hidden(model)
    hidden = np.flatnonzero(is_hidden)
    scored_counts = _scored_counts(scored, hidden, context_lengths)
    if not scored_counts.nansum():
        return {}
    gain = _model_gain(model, scored, hidden, context_lengths)

    training_counts = _scored_counts(training, hidden, None)
    baseline = baseline_gain(
        [*training.outputs, *scored.outputs],
        shown=np.flatnonzero(_is_unit(model) & ~is_hidden),
        training=torch.cat([training_counts, torch.full_like(scored_counts, torch.nan)]),
        scored=torch.cat([torch.full_like(training_counts, torch.nan), scored_counts]),
    )
    return {
        "co_smoothing": gain.bits_per_spike,
        "baseline_co_smoothing": baseline.bits_per_spike,
        "hidden_spikes": round(gain.spikes),
    }


def _is_unit(model: GPSSM) -> np.ndarray:
    return model.likelihood.count_channels.cpu().numpy()


def _usual_hidden(model: GPSSM) -> np.ndarray:
    """A mask over the channels of all the sessions."""
    is_unit = _is_unit(model)
    is_hidden = np.zeros_like(is_unit)
    for session in model.known_sessions:
        units = [column for column in session.columns if is_unit[column]]
        is_hidden[units[HIDDEN_EVERY - 1 :: HIDDEN_EVERY]] = True
    return is_hidden


def _hidden_channels(model: GPSSM, hidden: Any) -> np.ndarray:
    """A mask over the channels of all the sessions, from any form of `hidden`."""
    is_unit = _is_unit(model)
    positions = np.atleast_1d(_usual_hidden(model) if hidden is None else hidden)
    if positions.dtype.kind == "b" and positions.shape == is_unit.shape:
        positions = np.flatnonzero(positions)
    elif positions.dtype.kind in "OU":
        positions = _positions_of_names(model, positions.tolist())
    units = np.flatnonzero(is_unit)
    positions = np.unique(positions)
    if positions.dtype.kind not in "iu" or not np.isin(positions, units).all() or not 0 < len(positions) < len(units):
        raise ValueError(
            f"hidden must be some of the model's {len(units)} units, and not all: their names, their positions "
            f"from 0, or a mask of length {len(is_unit)}."
        )
    return np.isin(np.arange(len(is_unit)), positions)


def _positions_of_names(model: GPSSM, hidden: list[str]) -> np.ndarray:
    names = list(model.output_names or ())
    unknown = [name for name in hidden if name not in names]
    if unknown:
        raise ValueError(f"hidden has {unknown}, and the model's channels are named {names[:20]}.")
    return np.array([names.index(name) for name in hidden], int)


def _model_gain(model: GPSSM, series: Series, hidden: np.ndarray, skipped: list[int] | None = None) -> Gain:
    """For one session's units at the positions `hidden`, on all but the first `skipped` rows of each trial."""
    is_shown = _is_unit(model).copy()
    is_shown[hidden] = False
    masked = [np.where(is_shown, trial, np.nan) for trial in series.outputs]
    rates = expected_outputs(model.mixture, replace(series, outputs=masked), causal=False)
    scored = _scored_counts(series, hidden, skipped)
    return Gain.of(torch.cat(rates).cpu()[:, hidden], scored)


def _scored_counts(series: Series, hidden: np.ndarray, skipped: list[int] | None) -> Tensor:
    trials = [np.array(trial[:, hidden], float) for trial in series.outputs]
    for trial, rows in zip(trials, skipped or [], strict=False):
        trial[:rows] = np.nan
    return torch.from_numpy(np.concatenate(trials))


def baseline_gain(trials: list[np.ndarray], shown: np.ndarray, training: Tensor, scored: Tensor) -> Gain:
    """Of Gaussian smoothing, from the units at the positions `shown` in the `trials` (T, E).

    `training` and `scored` are the hidden units' counts (N, K) on all those rows, each with NaN on the other's. The
    baseline's settings are chosen on the scored rows, which flatters it.
    """
    training = training.float()
    offsets = mean_counts(training).log()
    largest = training.nan_to_num(0.0).amax(0) + 1
    gains = []
    for width in SMOOTHING_WIDTHS:
        design = _smoothed_design(trials, shown, width).to(training.device)
        for variance in LOG_RATE_VARIANCES:
            scaled = design * math.sqrt(variance)
            weights = poisson_weights(scaled, training, offsets)
            gains.append(Gain.of(torch.minimum((offsets + scaled @ weights).exp(), largest), scored))
    return max(gains)


def _smoothed_design(trials: list[np.ndarray], shown: np.ndarray, width: float) -> Tensor:
    """The principal components of the roots of smoothed counts, with a total variance of 1, and a constant."""
    smoothed = []
    for trial in trials:
        counts = np.nan_to_num(np.asarray(trial[:, shown], np.float32))
        smoothed.append(gaussian_filter1d(counts, width, axis=0))
    roots = torch.from_numpy(np.concatenate(smoothed)).sqrt()
    standard = (roots - roots.mean(0)) / (roots.std(0) + 1e-9) / math.sqrt(len(shown))
    _, axes = principal_axes(standard.T @ standard)
    return torch.nn.functional.pad(standard @ axes[:, -MOST_REGRESSORS:], (0, 1), value=1.0)
