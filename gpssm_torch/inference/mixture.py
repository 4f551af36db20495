"""Forecasts whose paths come from several members."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import simulation
from gpssm_torch.inference.results import Forecast
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.ssm.member import Member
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


@dataclass(frozen=True)
class Mixture:
    """K members, the leader first, and their `weights` (H, K) at each of the H horizons that were validated."""

    members: tuple[Member, ...]
    weights: np.ndarray

    @property
    def leader(self) -> Member:
        return self.members[0]

    def forecast(
        self, series: Series, trial: int, samples: int, seed: int, smoother: Smoother | None = None
    ) -> Forecast:
        """Continue one trial. The states are the leader's, on every path."""
        model = self.leader
        lead = simulation.forecast(model, series, trial, smoother or model.smoother, samples, seed)
        length, total = len(series.outputs[trial]), len(series.inputs[trial])
        if (band := simulation.band_at(model, total - length)) is None:
            return lead
        first, *counts = _counts(self.weights[[own is band for own in model.calibrations].index(True)], samples)
        recent, paths = series.select([Window(trial, max(0, length - CONTEXT), total)]), [lead.samples[:first]]
        for k, (member, count) in enumerate(zip(self.members[1:], counts, strict=True)):
            if count:
                with suppress(Diverged):
                    own = simulation.forecast(
                        member, recent.delayed(member.delay), 0, member.smoother, count, derive_seed(seed, trial, 3 + k)
                    )
                    paths.append(own.samples.to(model.device, model.dtype))
        drawn = torch.cat(paths) if sum(map(len, paths)) else lead.samples
        standardise, rng = model.likelihood.standardise, np.random.default_rng(derive_seed(seed, trial))
        past = standardise(torch.from_numpy(np.array(recent.outputs[0], float)).to(model.device))
        order = rng.permutation(samples)
        kept = [_sound(standardise(part), past, order, derive_seed(seed, trial)) for part in (drawn, lead.samples)]
        return Forecast(drawn.index_select(0, kept[0]), lead.states.index_select(0, kept[1]))

    def faded(self, kept: float) -> "Mixture":
        """Only the leader learns from a stream, so the others keep just this share of their weight."""
        weights = self.weights * kept
        staying = [k for k in range(1, len(self.members)) if weights[:, k].max() > FADED]
        weights[:, 0] = 1 - weights[:, staying].sum(1)
        return Mixture((self.leader, *(self.members[k] for k in staying)), weights[:, [0, *staying]])
