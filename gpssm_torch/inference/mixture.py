"""Forecasts whose paths come from several members."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import simulation
from gpssm_torch.inference.results import Forecast
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.ssm.parts import Parts
from gpssm_torch.ssm.protocol import Smoother

CONTEXT = 2000  # rows from which a further member finds its state
RUNAWAY = 3.0  # a path has run away if it reaches this many times further than most do, and than the data did
FADED = 1e-3


def _counts(weights: np.ndarray, total: int) -> list[int]:
    """Whole numbers in proportion, in pairs as far as possible, since draws come in opposite pairs."""
    counts = 2 * np.diff(np.round(weights.cumsum() / weights.sum() * (total // 2)).astype(int), prepend=0)
    counts[weights.argmax()] += total % 2
    return counts.tolist()


def _sound(paths: Tensor, past: Tensor, order: np.ndarray, seed: int) -> Tensor:
    """`order`, with another path for each of the standardised `paths` (S, H, E) that is missing or has run away."""
    reach = paths.abs().amax((1, 2)).nan_to_num(torch.inf).cpu()
    sound = np.flatnonzero(reach <= RUNAWAY * max(float(reach.median()), float(past.nan_to_num(0.0).abs().max()), 3.0))
    index = np.where(np.isin(order, sound), order, np.random.default_rng(seed).choice(sound, len(order)))
    return torch.from_numpy(index).to(paths.device)


def forecast(model: Parts, series: Series, trial: int, smoother: Smoother, samples: int, seed: int) -> Forecast:
    """Continue one trial. The states are the leader's, on every path."""
    lead = simulation.forecast(model, series, trial, smoother, samples, seed)
    if simulation.band_at(model, 1) is None:
        return lead
    length, total = len(series.outputs[trial]), len(series.inputs[trial])
    bands = [simulation.band_at(member, total - length) for member in (model, *model.others)]
    first, *counts = _counts(np.array([band.weight for band in bands if band]), samples)
    recent, paths = series.select([Window(trial, max(0, length - CONTEXT), total)]), [lead.samples[:first]]
    for k, (member, count) in enumerate(zip(model.others, counts, strict=True)):
        if count:
            with suppress(Diverged):
                own = simulation.forecast(
                    member, recent.delayed(member.delay), 0, member.smoother, count, derive_seed(seed, trial, 3 + k)
                )
                paths.append(own.samples.to(model.device, model.dtype))
    drawn = torch.cat(paths) if sum(map(len, paths)) else lead.samples
    standardise, rng = model.likelihood.standardise, np.random.default_rng(derive_seed(seed, trial))
    past, order = (
        standardise(torch.from_numpy(np.array(recent.outputs[0], float)).to(model.device)),
        rng.permutation(samples),
    )
    kept = [_sound(standardise(part), past, order, derive_seed(seed, trial)) for part in (drawn, lead.samples)]
    return Forecast(drawn.index_select(0, kept[0]), lead.states.index_select(0, kept[1]))


def fade(model: Parts, kept: float) -> None:
    """Only the leader learns from a stream, so the others keep just this share of their weight."""
    for member in model.others:
        member.bands = [band._replace(weight=band.weight * kept) for band in member.bands]
    model.others = [member for member in model.others if max(band.weight for band in member.bands) > FADED]
    model.bands = [
        band._replace(weight=1 - sum(member.bands[k].weight for member in model.others))
        for k, band in enumerate(model.bands)
    ]
