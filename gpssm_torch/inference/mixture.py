"""Several members as one forecaster: p(future | past) = Σₖ wₖ pₖ(future | past).

The weights come from validation, and the past does not change them. Each member filters the past by itself, and draws
its share of the paths. Members differ in their states, so only the leader's are shown.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.continuation import Continuation
from gpssm_torch.data.series import Series, Window
from gpssm_torch.inference import simulation
from gpssm_torch.inference.beliefs import belief_after
from gpssm_torch.inference.filter_state import FilterState, Peak, fingerprints
from gpssm_torch.inference.results import Forecast
from gpssm_torch.inference.sweeps import Diverged
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Cloud, Smoother

# A path has run away if it goes this many times further from the mean than the median path does, than the recent
# outputs did, and than a usual output can.
RUNAWAY = 3.0
USUAL_OUTPUT = 3.0  # standard deviations
LEAST_WEIGHT = 1e-3  # a member with less would get no path of a usual forecast


@dataclass(frozen=True)
class Mixture:
    """K members, the leader first, and their `weights` (H, K) at each of the H horizons that were validated.

    The leader's delay applies to all the members, and each further member's own adds to it. A `smoother` that a method
    is given replaces the leader's.
    """

    members: tuple[Member, ...]
    weights: np.ndarray

    @property
    def leader(self) -> Member:
        return self.members[0]

    @property
    def memory(self) -> int:
        """How many of the last rows can still act: through history terms, or after a dead time."""
        delays = [max((0, *member.delay)) for member in self.members]
        longest_delay = delays[0] + max(delays[1:], default=0)
        longest_history = max(member.likelihood.history_length for member in self.members)
        return 1 + max(longest_delay, longest_history)

    def weights_at(self, horizon: int) -> np.ndarray | None:
        """The weights (K,) in a forecast of so many rows, or None if the leader forecasts alone, and as it is."""
        if not self.leader.calibrations:  # a population has one set of weights
            return self.weights[0] if len(self.members) > 1 else None
        nearest = self.leader.nearest_calibration(horizon)
        return None if nearest is None else self.weights[nearest]

    def weighted_members(self) -> list[tuple[Member, float]]:
        """Those that have any weight one row ahead."""
        weights = self.weights_at(1)
        if weights is None:
            return [(self.leader, 1.0)]
        return [(member, float(weight)) for member, weight in zip(self.members, weights, strict=True) if weight > 0]

    def advance(
        self, state: FilterState | None, rows: Continuation, seed: int, smoother: Smoother | None = None
    ) -> FilterState:
        """The state after further rows, or without a `state`, after the first ones."""
        tail = rows.tail(self.memory)
        seed = derive_seed(seed, tail.settled_rows)
        past = self._past(rows.series, state)
        settled = past.up_to(rows.settled)
        beliefs: list[Cloud | None] = [None] * len(self.members)
        if rows.settled:
            beliefs[0] = self._belief(0, settled, derive_seed(seed, 0), smoother)
            for k in range(1, len(self.members)):
                with suppress(Diverged):
                    beliefs[k] = self._belief(k, settled, derive_seed(seed, k))

        # Any rows after the settled ones will be filtered again. For now they only inform the mean.
        unsettled = replace(past, first=rows.settled, beliefs=beliefs)
        latest = self._belief(0, unsettled, derive_seed(seed, len(self.members)), smoother)
        mean = latest.log_weights[0].exp() @ latest.points[0]
        mean = self.leader.transition.state_scaler.restore(mean).to("cpu", self.leader.dtype)
        by_member = dict(zip(fingerprints(self.members), map(_on_cpu, beliefs), strict=True))
        return FilterState(mean, by_member, tail, settled.peak_at_end(self.leader))

    def forecast(
        self,
        series: Series,
        trial: int,
        samples: int,
        seed: int,
        smoother: Smoother | None = None,
        state: FilterState | None = None,
    ) -> Forecast:
        """Continue one trial for as many rows as its inputs outlast its outputs.

        With a `state`, the trial begins with that state's settled rows.
        """
        past = self._past(series.select([Window(trial, 0, len(series.inputs[trial]))]), state)
        leading = self._sample(0, past, samples, (seed, trial), smoother)
        weights = self.weights_at(leading.samples.shape[1])
        if weights is None:
            return leading

        counts = _apportioned(weights, samples)
        paths = [leading.samples[: counts[0]]]
        for k in (np.flatnonzero(counts[1:]) + 1).tolist():
            with suppress(Diverged):
                further = self._sample(k, past, counts[k], (derive_seed(seed, trial, 2 + k), 0))
                paths.append(further.samples.to(self.leader.device, self.leader.dtype))
        mixed = torch.cat(paths)
        if not len(mixed):  # the leader has no weight, and the others have lost the state
            mixed = leading.samples

        # Counts have a cap on their rates, and a burst is no sign that a path has run away.
        peak = math.inf if self.leader.likelihood.counts else past.peak_at_end(self.leader).size
        mixed_order = self._sound_order(mixed, samples, peak, derive_seed(seed, trial))
        leading_order = self._sound_order(leading.samples, samples, peak, derive_seed(seed, trial))
        return Forecast(mixed.index_select(0, mixed_order), leading.states.index_select(0, leading_order))

    def faded(self, kept: float) -> "Mixture":
        """Only the leader learns from a stream, so the others keep just this share of their weight."""
        weights = self.weights * kept
        staying = [k for k in range(1, len(self.members)) if weights[:, k].max() > LEAST_WEIGHT]
        weights[:, 0] = 1 - weights[:, staying].sum(1)
        members = (self.leader, *(self.members[k] for k in staying))
        return Mixture(members, weights[:, [0, *staying]])

    def _past(self, series: Series, state: FilterState | None) -> "_Past":
        if not series.is_delayed:
            series = series.delayed(self.leader.delay)
        if state is None:
            return _Past(series, 0, [None] * len(self.members), Peak())
        beliefs = [state._beliefs[number] for number in fingerprints(self.members)]
        return _Past(series, len(state._tail.settled_outputs), beliefs, state._peak)

    def _series_for(self, k: int, past: "_Past") -> Series:
        if k == 0:
            return past.series
        return past.series.delayed(self.members[k].delay)

    def _belief(self, k: int, past: "_Past", seed: int, smoother: Smoother | None = None) -> Cloud:
        member = self.members[k]
        series = self._series_for(k, past)
        observed = series.select(series.whole())
        return belief_after(member, observed, past.first, past.beliefs[k], smoother or member.smoother, seed)

    def _sample(
        self, k: int, past: "_Past", samples: int, stream: tuple[int, int], smoother: Smoother | None = None
    ) -> Forecast:
        """One member's paths. Its seeds derive from the two numbers of `stream`."""
        member = self.members[k]
        filter_seed, start_seed, path_seed = (derive_seed(*stream, job) for job in range(3))
        belief = self._belief(k, past, filter_seed, smoother)
        series = self._series_for(k, past)
        start = simulation.draw_states(member, series, belief, smoother or member.smoother, samples, start_seed)
        return simulation.forecast(member, series, start, path_seed)

    def _sound_order(self, paths: Tensor, count: int, peak: float, seed: int) -> Tensor:
        """`count` indices of `paths` (S, H, E) in random order, with another for each that is missing or ran away."""
        standard = self.leader.likelihood.standardise(paths)
        sizes = standard.abs().amax((1, 2)).nan_to_num(torch.inf).cpu()
        limit = RUNAWAY * max(float(sizes.median()), peak, USUAL_OUTPUT)
        sound = np.flatnonzero(sizes <= limit)
        order = np.random.default_rng(seed).permutation(count)
        substitutes = np.random.default_rng(seed).choice(sound, count)
        order = np.where(np.isin(order, sound), order, substitutes)
        return torch.from_numpy(order).to(paths.device)


@dataclass(frozen=True)
class _Past:
    """One trial, with the leader's delay applied, and what is known already of its rows before `first`."""

    series: Series
    first: int
    beliefs: list[Cloud | None]  # each member's, at row `first` − 1
    peak: Peak

    def up_to(self, rows: int) -> "_Past":
        return replace(self, series=self.series.select([Window(0, 0, rows)]))

    def peak_at_end(self, leader: Member) -> Peak:
        return self.peak.after(leader, self.series.outputs[0][self.first :])


def _apportioned(weights: np.ndarray, total: int) -> list[int]:
    """Whole numbers in proportion. They are even as far as possible, since draws come in antithetic pairs."""
    pairs_so_far = np.round(weights.cumsum() / weights.sum() * (total // 2)).astype(int)
    counts = 2 * np.diff(pairs_so_far, prepend=0)
    counts[weights.argmax()] += total % 2
    return counts.tolist()


def _on_cpu(belief: Cloud | None) -> Cloud | None:
    """A copy, as a view would keep a whole sweep's memory."""
    if belief is None:
        return None
    return Cloud(belief.points.cpu().clone(), belief.log_weights.cpu().clone())
