"""Scores on rows that training has not seen, beside a simple baseline."""

import hashlib
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from gpssm_torch.data.series import Series, Window, column_moments
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.record import Scores

MOST_ROWS = 20_000  # scored in one evaluation
CONTEXT = 500  # earlier rows that find the state
HORIZON = 1000
SHOWN_CHANNELS = 4


class Split(NamedTuple):
    """The training windows, and the held-out ones that follow them."""

    train: list[Window]
    held: list[Window]

    @staticmethod
    def of(series: Series, fraction: float) -> "Split":
        """Hold out the last `fraction` of the rows. Where a trial ends nearby, the cut goes there."""
        ends = np.cumsum(series.lengths)
        cut = int(ends[-1] - round(fraction * ends[-1]))
        nearest = int(ends[np.abs(ends - cut).argmin()])
        cut = nearest if abs(nearest - cut) <= (ends[-1] - cut) / 2 else cut
        places = np.clip(cut - ends + series.lengths, 0, series.lengths)
        return Split(
            [Window(w.trial, 0, int(place)) for w, place in zip(series.whole(), places, strict=True) if place > 0],
            [
                Window(w.trial, int(place), w.stop)
                for w, place in zip(series.whole(), places, strict=True)
                if place < w.stop
            ],
        )


def signature(series: Series) -> str:
    """Recognises the training data later, from its shape and its ends."""
    ends = np.concatenate([series.outputs[0][:200], series.outputs[-1][-200:]]).astype(float)
    return hashlib.sha256(np.nan_to_num(ends).tobytes() + repr(series.lengths).encode()).hexdigest()[:16]


def with_context(series: Series, held: list[Window]) -> tuple[Series, list[int]]:
    """The held-out windows, up to MOST_ROWS, each after some context, and where in each the held-out rows begin."""
    windows, room = [], MOST_ROWS
    for trial, start, stop in held:
        if room > 0:
            windows.append(Window(trial, max(0, start - CONTEXT), min(stop, start + room)))
            room -= stop - start
    return series.select(windows), [h.start - w.start for h, w in zip(held, windows, strict=False)]


def _baseline(model: GPSSM, reference: Series, scored: Series) -> tuple[str, list[np.ndarray]]:
    """One-step log densities (T,) of a constant rate for counts, and of a linear autoregression otherwise."""
    moments = column_moments(reference.outputs)
    if model.likelihood.counts:
        rate = moments.mean + 0.5 / np.maximum(moments.observed, 1)
        terms = (
            model.likelihood.constant_log_density(torch.tensor(np.asarray(y, float)), torch.tensor(rate))
            for y in scored.outputs
        )
        return "constant rate", [part.nansum(1).numpy() for part in terms]
    scale, input_moments = np.where(moments.std > 0, moments.std, 1), column_moments(reference.inputs)

    def design(y: np.ndarray, u: np.ndarray, channel: int) -> tuple[np.ndarray, np.ndarray]:
        own = (y[:, channel] - moments.mean[channel]) / scale[channel]
        drive = (u - input_moments.mean) / np.where(input_moments.std > 0, input_moments.std, 1)
        lagged = np.nan_to_num(np.c_[own, drive])
        past = [np.pad(lagged, ((lag, 0), (0, 0)), "edge")[: len(own)] for lag in (1, 2)]
        return np.hstack([*past, drive, np.ones((len(own), 1))]), own

    densities, head = [np.zeros(length) for length in scored.lengths], with_context(reference, reference.whole())[0]
    for channel in range(scored.output_dim):
        pairs = (design(y, u, channel) for y, u in zip(head.outputs, head.inputs, strict=True))
        rows, targets = (np.concatenate(part) for part in zip(*pairs, strict=True))
        rows, targets = rows[~np.isnan(targets)], targets[~np.isnan(targets)]
        coefficients = np.linalg.lstsq(rows, targets, rcond=1e-9)[0]
        std = max(1e-3, math.sqrt(np.mean((targets - rows @ coefficients) ** 2))) if len(rows) else 1.0
        for density, y, u in zip(densities, scored.outputs, scored.inputs, strict=True):
            rows, targets = design(y, u, channel)
            density += np.nan_to_num(stats.norm.logpdf(targets, rows @ coefficients, std) - math.log(scale[channel]))
    return "linear autoregression", densities


def rank_histogram(model: GPSSM, scored: Series, begins: list[int]) -> torch.Tensor:
    """How many values fall in each of 20 equally likely slices of their one-step predictions: even, if calibrated."""
    ranks, dynamics = [], model.transition.dynamics()
    head = scored.select(
        [Window(trial, 0, min(n, begins[trial] + HORIZON)) for trial, n in enumerate(scored.lengths[:20])]
    )
    for window, states, *_ in sweeps.pieces(model, head, model.smoother, 99, 0, causal=True):
        if window.stop - (first := max(window.start, begins[window.trial] - 1, 0)) < 2:
            continue
        before = model.batch(head, [Window(window.trial, first, window.stop - 1)])
        after = model.batch(head, [Window(window.trial, first + 1, window.stop)])
        with seeded(window.trial, model.device):
            steps = [dynamics.step(join(x.double(), before.inputs[0])) for x in states[:, first - window.start : -1]]
            following = torch.stack([mean + variance.sqrt() * torch.randn_like(mean) for mean, variance, _ in steps])
            draws, actual = model.likelihood.draw(after, following.unsqueeze(0))[0], after.outputs[0]
            rank = (draws < actual).sum(0) + torch.rand_like(actual) * (1 + (draws == actual).sum(0))
        ranks.append((rank / 100)[~actual.isnan()].cpu())
    return torch.histc(torch.cat([torch.zeros(0, dtype=torch.float64), *ranks]), 20, 0, 1)


def _forecast(model: GPSSM, scored: Series, begin: int) -> Scores:
    """A free run over the first held-out window."""
    begin = begin or min(50, scored.lengths[0] // 2)
    stop = min(scored.lengths[0], begin + HORIZON)
    if begin == 0 or stop == begin:
        return {}
    y, u = np.asarray(scored.outputs[0][:stop], float), scored.inputs[0][:stop]
    result = model.forecast(y[:begin], stop - begin, u if scored.input_dim else None, num_samples=128, seed=0)
    bands = torch.cat([result.mean[None], result.quantile([0.05, 0.95])]).double().cpu()
    actual = torch.tensor(y[begin:])
    inside = ((actual >= bands[1]) & (actual <= bands[2])).sum() / (~actual.isnan()).sum().clamp_min(1)
    shown = torch.from_numpy(busiest_channels(scored, model.likelihood.counts))
    return {
        "forecast_rmse": float((actual - bands[0]).square().nanmean().sqrt().nan_to_num(0.0)),
        "coverage": float(inside),
        "forecast": torch.cat([actual[None], bands])[..., shown],  # the data, the mean, and the 90% band
        "forecast_channels": shown.tolist(),
    }


def busiest_channels(series: Series, counts: bool) -> np.ndarray:
    """The few channels that plots show: the first ones, or the most active units."""
    order = np.argsort(-column_moments(series.outputs).mean, kind="stable") if counts else np.arange(series.output_dim)
    return np.sort(order[:SHOWN_CHANNELS])


@torch.no_grad()
def evaluate(model: GPSSM, series: Series, split: Split) -> Scores:
    """The model's scores on the held-out windows, as plain data. Without training windows, the baseline sees all."""
    scored, begins = with_context(series, split.held)
    name, baseline = _baseline(model, series.select(split.train or split.held), scored)
    ours = sweeps.log_probs(model, scored, model.smoother, 0)
    rows = sum(int((~np.isnan(y[begin:])).any(1).sum()) for y, begin in zip(scored.outputs, begins, strict=True))
    if rows == 0:
        return {}
    result: Scores = {
        "rows": rows,
        "log_density": sum(float(part[begin:].sum()) for part, begin in zip(ours, begins, strict=True)) / rows,
        "baseline": name,
        "baseline_log_density": sum(float(part[begin:].sum()) for part, begin in zip(baseline, begins, strict=True))
        / rows,
    }
    if model.likelihood.counts:
        spikes = sum(float(np.nansum(y[begin:])) for y, begin in zip(scored.outputs, begins, strict=True))
        result["bits_per_spike"] = (
            rows * (result["log_density"] - result["baseline_log_density"]) / (max(spikes, 1) * math.log(2))
        )
    if not model.likelihood.can_sample:
        return result
    result["ranks"] = rank_histogram(model, scored, begins)
    return result | _forecast(model, scored, begins[0])
