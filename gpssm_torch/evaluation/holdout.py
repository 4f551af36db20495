"""Scores on rows that training has not seen, beside a simple baseline."""

import hashlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from gpssm_torch.data.series import Series, Window, blocks_of, column_moments
from gpssm_torch.evaluation.baseline import Autoregression
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime import seeds
from gpssm_torch.runtime.seeds import seeded
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.record import Scores

MOST_ROWS = 20_000  # scored in one evaluation
CONTEXT = 500  # earlier rows that find the state
HORIZON = 1000
ORIGINS = 8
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
    """Recognises the training data later. It covers every value, and reads a block at a time."""
    digest = hashlib.sha256(repr((series.lengths, series.output_dim, series.input_dim)).encode())
    for trial in (*series.outputs, *series.inputs):
        for _, block in blocks_of(trial):
            digest.update(np.where(np.isnan(block), np.inf, block + 0.0).tobytes())
    return digest.hexdigest()[:32]


def is_training_data(model: GPSSM, series: Series) -> bool:
    """For a series without the model's delays. Format version 1 knew only the lengths, and the outputs at the ends."""
    if len(stored := model.record.get("data", "")) != 16:
        return stored == signature(series)
    ends = np.concatenate([series.outputs[0][:200], series.outputs[-1][-200:]]).astype(float)
    return stored == hashlib.sha256(np.nan_to_num(ends).tobytes() + repr(series.lengths).encode()).hexdigest()[:16]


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
    linear = Autoregression(with_context(reference, reference.whole())[0], horizon=1)
    terms = (
        stats.norm.logpdf(y, linear.predict(y, u), linear.std)
        for y, u in zip(scored.outputs, scored.inputs, strict=True)
    )
    return "linear autoregression", [np.nansum(part, 1) for part in terms]


def _capped_mean(values: np.ndarray) -> float:
    """The mean, with a hundredth of the rows, and at least three, capped on either side: no glitch decides it."""
    ordered, extreme = np.sort(values), min(max(3, len(values) // 100), (len(values) - 1) // 2)
    return float(values.clip(ordered[extreme], ordered[-1 - extreme]).mean())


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
            following = torch.stack([mean + variance.sqrt() * seeds.normal(mean) for mean, variance, _ in steps])
            draws, actual = model.likelihood.draw(after, following.unsqueeze(0))[0], after.outputs[0]
            rank = (draws < actual).sum(0) + seeds.uniform(actual) * (1 + (draws == actual).sum(0))
        ranks.append((rank / 100)[~actual.isnan()].cpu())
    return torch.histc(torch.cat([torch.zeros(0, dtype=torch.float64), *ranks]), 20, 0, 1)


def _by_horizon(model: GPSSM, linear: Autoregression, scored: Series, begin: int) -> Scores:
    """Forecasts from several origins in the first held-out window, and the baseline's."""
    y, u, errors = np.asarray(scored.outputs[0], float), scored.inputs[0], []
    horizon, spread = min(100, (len(y) - begin + 1) // 2), column_moments([y]).std
    for origin in np.unique(np.linspace(begin, len(y) - horizon, ORIGINS).astype(int)):
        first, actual = max(0, origin - CONTEXT), y[origin : origin + horizon]
        past = replace(scored, outputs=[y[first:origin]], inputs=[u[first : origin + horizon]])
        ours = model.mixture.forecast(past, 0, 64, 0).mean.cpu().numpy()
        theirs = linear.predict(np.r_[past.outputs[0], np.nan * actual], past.inputs[0])[-horizon:]
        errors.append((np.stack([ours, theirs]) - actual) / np.where(spread > 0, spread, np.nan))
    squares = torch.from_numpy(np.array(errors)).square().nanmean((0, 3))
    return {"horizon_errors": squares.sqrt()} if squares.isfinite().any() else {}


def _forecast(model: GPSSM, reference: Series, scored: Series, begin: int) -> Scores:
    """A free run over the first held-out window."""
    begin = begin or min(50, scored.lengths[0] // 2)
    stop = min(scored.lengths[0], begin + HORIZON)
    if begin == 0 or stop == begin:
        return {}
    y = np.asarray(scored.outputs[0][:stop], float)
    past = replace(scored, outputs=[y[:begin]], inputs=[scored.inputs[0][:stop]])
    result = model.mixture.forecast(past, 0, 128, 0)
    bands = torch.cat([result.mean[None], result.quantile([0.05, 0.95])]).double().cpu()
    actual = torch.tensor(y[begin:])
    inside = ((actual >= bands[1]) & (actual <= bands[2])).sum() / (~actual.isnan()).sum().clamp_min(1)
    shown = torch.from_numpy(busiest_channels(scored, model.likelihood.counts))
    peer: Scores = {}
    if not model.likelihood.counts:
        linear = Autoregression(with_context(reference, reference.whole())[0])
        run = linear.predict(np.r_[y[:begin], np.nan * y[begin:]], past.inputs[0])[begin:]
        peer["baseline_rmse"] = float((actual - torch.from_numpy(run)).square().nanmean().sqrt().nan_to_num(0.0))
        peer |= _by_horizon(model, linear, scored, begin)
    return peer | {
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
def log_density(model: GPSSM, series: Series, split: Split) -> float:
    """`evaluate`'s first score alone, which is quick."""
    scored, begins = with_context(model.series(series, None), split.held)
    scores = (
        own[begin:] for own, begin in zip(sweeps.log_probs(model, scored, model.smoother, 0), begins, strict=True)
    )
    rows = sum(int((~np.isnan(y[begin:])).any(1).sum()) for y, begin in zip(scored.outputs, begins, strict=True))
    return sum(float(own.sum()) for own in scores) / max(1, rows)


@torch.no_grad()
def evaluate(model: GPSSM, series: Series, split: Split) -> Scores:
    """The model's scores on the held-out windows, as plain data. Without training windows, the baseline sees all."""
    series = model.series(series, None)
    scored, begins = with_context(series, split.held)
    reference = series.select(split.train or split.held)
    name, baseline = _baseline(model, reference, scored)
    ours = sweeps.log_probs(model, scored, model.smoother, 0)
    seen = [
        (~np.isnan(y)).any(1) & (np.arange(len(y)) >= begin) for y, begin in zip(scored.outputs, begins, strict=True)
    ]
    held = np.concatenate(seen)
    own, theirs = torch.cat(ours).double().cpu().numpy()[held], np.concatenate(baseline)[held]
    if (rows := len(own)) == 0:
        return {}
    result: Scores = {
        "rows": rows,
        "log_density": float(own.mean()),
        "baseline": name,
        "baseline_log_density": float(theirs.mean()),
        # A spike is rare and says much, so counts keep their extremes.
        "advantage": float((own - theirs).mean()) if model.likelihood.counts else _capped_mean(own - theirs),
    }
    if model.likelihood.counts:
        spikes = sum(float(np.nansum(y[begin:])) for y, begin in zip(scored.outputs, begins, strict=True))
        result["bits_per_spike"] = (
            rows * (result["log_density"] - result["baseline_log_density"]) / (max(spikes, 1) * math.log(2))
        )
    if not model.likelihood.can_sample:
        return result
    result["ranks"] = rank_histogram(model, scored, begins)
    result |= _forecast(model, reference, scored, begins[0])
    first = split.held[0]
    return result | {"forecast_start": (first.trial, first.start or min(50, scored.lengths[0] // 2))}
