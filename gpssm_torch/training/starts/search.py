"""Choosing the start, the state dimension and the smoother, on training data alone.

The variational bound has many local optima, so several first guesses of the states each get a few training steps on
a pilot sample of the rows. The best two get as many steps again, and the better one goes on. State dimensions are
compared by that bound for each row, less the Bayesian information criterion's charge for k parameters on n rows
(Schwarz, 1978):

    score = bound − k log(n) / (2 n)
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from gpssm_torch.data.lags import Trials
from gpssm_torch.data.series import Series, column_moments
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import parallel_map, stop_flag
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.parallel import ParallelSmoother
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.record import StartRecord
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.recovery import TrainingError
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.attach import Reference, attach, opening_rows
from gpssm_torch.training.starts.build import adopt_output_units, adopt_units, build
from gpssm_torch.training.starts.counts import ample_size, count_starts, units_of
from gpssm_torch.training.starts.initialise import initialise
from gpssm_torch.training.starts.known import knows_dynamics, start_from_known
from gpssm_torch.training.starts.real import Start, real_starts
from gpssm_torch.training.starts.segment_shape import choose_segments
from gpssm_torch.training.starts.smoother_choice import (
    is_fused,
    make_smoother,
    predictive_smoother,
    smoother_names,
)

# How wide the search is. Each of these trades time against the risk of a poor local optimum.
RACE_STEPS = 20
BRIEF_RACE_STEPS = 5
FINALISTS = 2
SCORED_STEPS = 4  # the bound is noisy, so a score is the mean over the last few steps
GUESSES_FOR_FIXED_MATRICES = 3
STATE_DIMS = (1, 2, 3, 4, 5, 6, 8)
MANY_CHANNELS = 8
STATE_DIMS_FOR_MANY_CHANNELS = (2, 4, 6, 8, 12)
PATIENCE = 2  # state dimensions in a row that may fail to improve
VALUES_PER_PARAMETER = 10  # with fewer, no larger dimension is tried

SEARCH_STREAM = 1  # keeps the search's random numbers apart from the main run's


def _real_starts(emission: str, outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    makers = real_starts(outputs, inputs, transition.state_dim, emission)
    return [Start(name, make_states()) for name, make_states in makers]


def _unscaled_starts(outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    """For a likelihood that leaves the outputs in the user's units."""
    moments = column_moments(outputs)
    scale = np.where(moments.std > 0, moments.std, 1)
    standard_outputs = [(trial - moments.mean) / scale for trial in outputs]
    return _real_starts("linear", standard_outputs, inputs, transition)


def _count_starts(outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    starts = count_starts(outputs, transition.state_dim, transition.integrators > 0)
    return [start._replace(smoothed=True) for start in starts]


# The first guesses that suit each value of `Likelihood.start`.
STARTS: dict[str, Callable[[Trials, Trials, Transition], list[Start]]] = {
    "identity": partial(_real_starts, "identity"),
    "linear": partial(_real_starts, "linear"),
    "gp": partial(_real_starts, "gp"),
    "unscaled": _unscaled_starts,
    "counts": _count_starts,
}


class LoopSetup(NamedTuple):
    """The model to train, and how. Without `segments`, every step smooths all the data."""

    model: GPSSM
    smoother: Smoother
    segments: segments.Segments | None


@dataclass
class _Contender:
    """A model from one start, trained a few steps at a time on the pilot data."""

    name: str
    learner: Learner[GPSSM]
    bounds: list[float] = field(default_factory=list)

    @property
    def model(self) -> GPSSM:
        return self.learner.model

    @property
    def score(self) -> float:
        if not self.bounds:
            return 0.0
        return float(np.mean(self.bounds[-SCORED_STEPS:]))

    @property
    def has_failed(self) -> bool:
        return bool(self.bounds) and self.bounds[-1] == -math.inf

    def train(self, series: Series, steps: int) -> None:
        optimizer = self.learner.make_optimizer()
        for _ in range(steps):
            if stop_flag()[0] or self.has_failed:
                return
            seed = derive_seed(self.learner.settings.seed, SEARCH_STREAM, len(self.bounds))
            try:
                bound = self.learner.step(series, segments.everything(series), (1.0, 1.0), seed, optimizer).bound
            except TrainingError:
                bound = -math.inf
            self.bounds.append(bound)

    @torch.no_grad()
    def log_density(self, pilot: Series) -> float:
        """One step ahead, as the verbs would find it. The bounds of two smoothers are different approximations."""
        if not self.score > -math.inf:
            return -math.inf
        smoother = predictive_smoother(self.learner.smoother, self.model.likelihood.counts)
        try:
            log_probs = sweeps.log_probs(self.model, pilot, smoother, 0)
        except sweeps.Diverged:
            return -math.inf
        return float(torch.cat(log_probs).mean())


class _Search:
    """Races on the pilot data. They are `brief` where validated candidates follow, which try every start again."""

    def __init__(
        self, series: Series, settings: Settings, notify: Callable[[str], None], brief: bool, most_states: int | None
    ) -> None:
        self.series = series
        self.settings = settings
        self.notify = notify
        self.brief = brief
        self.most_states = most_states
        self.pilot = segments.pilot(series)
        self.steps = min(BRIEF_RACE_STEPS if brief else RACE_STEPS, settings.max_steps)
        self.tried: list[StartRecord] = []

    def race(self, contenders: list[_Contender]) -> list[_Contender]:
        """Train the contenders, and return them best first."""
        fused = is_fused(contenders[0].model, self.pilot, self.settings)
        parallel_in_time = self.settings.smoother == "parallel"
        series = self.pilot if fused or parallel_in_time else segments.chopped(self.pilot)
        use_threads = fused and not parallel_in_time and len(contenders) > 1
        parallel_map(lambda contender: contender.train(series, self.steps), contenders, inline=not use_threads)
        return sorted(contenders, key=lambda contender: -contender.score)

    def starts(self, template: GPSSM) -> list[Start]:
        batch = template.batch(self.pilot, self.pilot.whole())
        outputs = [batch.outputs[trial, :length].numpy() for trial, length in enumerate(batch.lengths)]
        if template.likelihood.is_mixed:
            outputs = units_of(outputs, template.likelihood)
        inputs = [batch.inputs[trial, :length].numpy() for trial, length in enumerate(batch.lengths)]
        is_identity = template.has_identity_emission(self.settings.fixed or ())
        kind = "identity" if is_identity else template.likelihood.start
        return STARTS[kind](outputs, inputs, template.transition)

    def from_guesses(self, template: GPSSM) -> list[_Contender]:
        """A copy of the untrained `template` for each first guess of the states."""
        smoother = _first_smoother(template, self.settings)
        contenders = []
        for start in self.starts(template):
            model = copy.deepcopy(template)
            initialise(model, model.batch(self.pilot, self.pilot.whole()), start, self.settings)
            contenders.append(_Contender(start.name, Learner(model, smoother, self.settings)))
        return contenders

    def from_known(self, guess: _Contender, name: str) -> _Contender | None:
        """A copy of `guess` with all that is not fixed fitted by likelihood, unless that fails."""
        model = copy.deepcopy(guess.model)
        if not start_from_known(model, self.pilot, self.settings):
            return None
        return _Contender(name, Learner(model, guess.learner.smoother, self.settings))

    def with_known_dynamics(self, guesses: list[_Contender]) -> list[_Contender]:
        """Fixed matrices may leave much to the GP, so the guesses stay in the race. With physics they do not."""
        if guesses[0].model.physics is not None:
            contender = self.from_known(guesses[0], "physics")
            if contender is None:
                raise ValueError(
                    "physics gave values that are not finite. It must take any state, even an unphysical one: "
                    "clamp what goes under a root."
                )
            return [contender]

        contenders = []
        for guess in guesses[:GUESSES_FOR_FIXED_MATRICES]:
            contender = self.from_known(guess, f"what is fixed, after {guess.name}")
            if contender is not None:
                contenders.append(contender)
        return contenders + guesses

    def best_start(self, template: GPSSM, compared: bool = False) -> _Contender:
        """A lone start is trained only if it is to be `compared` with other dimensions."""
        if template.session_number is None:  # a session has the units of the whole model
            adopt_units(template, self.series, self.settings)
        state_dim = template.transition.state_dim
        self.notify(f"trying starts with {state_dim} state(s)")
        contenders = self.from_guesses(template)
        if knows_dynamics(template, self.settings) and not template.has_frozen_part:
            self.notify("fitting what is not fixed")
            contenders = self.with_known_dynamics(contenders)
        if len(contenders) == 1 and not compared:
            return contenders[0]

        ranked = self.race(contenders)
        for contender in ranked:
            self.tried.append({"state_dim": state_dim, "start": contender.name, "bound": contender.score})
        if not self.brief and template.session_number is None:  # one session must not settle what all will share
            ranked = self.race(ranked[:FINALISTS])
        return ranked[0]

    def state_dims(self) -> list[int]:
        """The dimensions to compare, smallest first."""
        channels = self.series.output_dim
        state_dims = set(STATE_DIMS_FOR_MANY_CHANNELS if channels > MANY_CHANNELS else STATE_DIMS)
        if self.settings.structure != "full":
            state_dims.discard(1)
        transform = self.settings.transform
        if isinstance(transform, list) and set(transform) != {1}:
            # With as many states as channels, users count on the states being the channels, and not their powers.
            state_dims.discard(channels)
        smallest, *larger = sorted(state_dims)
        return [smallest] + [size for size in larger if self.most_states is None or size <= self.most_states]

    def best_dimension(self) -> _Contender:
        """Add states while they pay for their parameters."""
        num_rows = sum(self.pilot.lengths)
        channels = self.series.output_dim
        best = None
        best_score = -math.inf
        misses = 0
        for state_dim in self.state_dims():
            contender = self.best_start(build(self.settings, self.series, state_dim), compared=True)
            num_parameters = state_dim * (2 * min(channels, state_dim) + channels + self.series.input_dim + 2)
            score = contender.score - 0.5 * num_parameters * math.log(num_rows) / num_rows
            if best is None or score > best_score:
                best = contender
                best_score = score
                misses = 0
            else:
                misses += 1
            if misses == PATIENCE or VALUES_PER_PARAMETER * num_parameters > num_rows * channels:
                break
        assert best is not None
        return best

    def best_model(self, template: GPSSM | None) -> _Contender:
        """The best start for the `template`, or without one, for a model that the settings describe."""
        if template is not None:
            return self.best_start(template)
        state_dim = self.settings.implied_state_dim
        if state_dim == "auto":
            likelihood = build(self.settings, self.series, 2).likelihood
            if likelihood.num_units <= MANY_CHANNELS:
                return self.best_dimension()
            state_dim = ample_size(units_of(self.pilot.outputs, likelihood))
        return self.best_start(build(self.settings, self.series, int(state_dim)))

    def best_smoother(self, winner: _Contender) -> _Contender:
        def with_smoother(model: GPSSM, name: str) -> _Contender:
            smoother = make_smoother(name, self.settings, model.transition.integrators)
            return _Contender(winner.name, Learner(model, smoother, self.settings))

        names = smoother_names(winner.model, self.settings)
        if names == ["variational"]:
            return with_smoother(winner.model, "variational")
        if len(names) == 1 or self.brief or winner.score == -math.inf:
            return winner
        self.notify("comparing smoothers")
        ranked = self.race([with_smoother(copy.deepcopy(winner.model), name) for name in names])
        return max(ranked, key=lambda contender: contender.log_density(self.pilot))


def _session_search(model: GPSSM, series: Series, session: int, settings: Settings) -> _Search:
    """On the opening rows of one session, with its share of what is fixed."""
    fixed = parameters.by_session(model, settings.fixed or {})[session]
    pilot = opening_rows(series.by_session()[session])
    return _Search(pilot, replace(settings, fixed=dict(fixed) or None), lambda _: None, False, None)


def _first_smoother(model: GPSSM, settings: Settings) -> Smoother:
    """The one that tries the starts."""
    name = smoother_names(model, settings)[0]
    if name == "variational":  # it starts from the Kalman smoother, which is quicker
        name = "kalman"
    return make_smoother(name, settings, model.transition.integrators)


def attach_sessions(
    model: GPSSM, series: Series, numbers: Sequence[int], settings: Settings, notify: Callable[[str], None]
) -> list[str]:
    """Start these sessions' likelihoods under the model's dynamics. Returns notes on those that may not be aligned.

    The busiest of the other sessions that have trials shows what each condition does to the states.
    """
    views = model.sessions()
    parts = series.by_session()
    smoother = _first_smoother(model, settings)
    started = [number for number, part in enumerate(parts) if part.lengths and number not in numbers]
    reference = None
    if started:
        first = _busiest(model, series, started)
        reference = Reference.of(views[first], opening_rows(parts[first]), smoother)

    unaligned: dict[str, list[int]] = {}
    for number in numbers:
        notify(f"aligning session {number}")
        adopt_output_units(views[number].likelihood, parts[number], settings)
        search = _session_search(model, series, number, settings)
        reason = attach(views[number], search.pilot, search.starts(views[number]), reference, smoother, search.settings)
        if reason is not None and model.likelihood.counts:
            unaligned.setdefault(reason, []).append(number)
    return [
        f"Session(s) {sessions} could not be aligned: {reason}. Do not compare their states with those of others."
        for reason, sessions in unaligned.items()
    ]


def _busiest(model: GPSSM, series: Series, numbers: Sequence[int]) -> int:
    """The session that says most about the states, as far as the number of its spikes tells."""
    parts = series.by_session()
    views = model.sessions()

    def num_spikes(number: int) -> float:
        return sum(map(np.nansum, units_of(opening_rows(parts[number]).outputs, views[number].likelihood)))

    return max(numbers, key=num_spikes)


def _shared_state_dim(series: Series, settings: Settings) -> int:
    """Enough for the session that needs most."""
    if settings.implied_state_dim != "auto":
        return int(settings.implied_state_dim)
    sessions = zip(build(settings, series, 2).sessions(), series.by_session(), strict=True)
    return max(2, *(ample_size(units_of(opening_rows(part).outputs, view.likelihood)) for view, part in sessions))


def _start_sessions(
    series: Series, settings: Settings, template: GPSSM | None, notify: Callable[[str], None]
) -> tuple[GPSSM, Smoother]:
    """The busiest session alone gives the dynamics their first form, and the others are aligned to those."""
    model = template or build(settings, series, _shared_state_dim(series, settings))
    adopt_units(model, series, settings)
    numbers = [number for number, trials in enumerate(series.trials_by_session()) if trials]
    frozen = [number for number in numbers if model.sessions()[number].likelihood.is_frozen]
    first = _busiest(model, series, frozen or numbers)
    search = _session_search(model, series, first, settings)
    notify(f"trying starts on session {first}")
    winner = search.best_start(model.sessions()[first], compared=True)
    winner = search.best_smoother(winner)
    model.transition = winner.model.transition
    model.get_submodule("likelihood.sessions").register_module(str(first), winner.model.likelihood)
    others = [number for number in numbers if number != first and number not in frozen]
    notes = attach_sessions(model, series, others, settings, notify)
    model.record = {"start": f"{winner.name} of session {first}", "starts": search.tried, "notes": notes}
    return model, winner.learner.smoother


def _loop_setup(model: GPSSM, smoother: Smoother, series: Series, settings: Settings, on_cpu: bool) -> LoopSetup:
    if isinstance(smoother, KalmanSmoother) and settings.smoother == "auto" and not on_cpu:
        smoother = ParallelSmoother()
    cheap_rows = isinstance(smoother, ParallelSmoother) or (on_cpu and is_fused(model, series, settings))
    return LoopSetup(model, smoother, choose_segments(model, series, settings, cheap_rows))


def search_for_start(
    series: Series,
    settings: Settings,
    model: GPSSM | None,
    on_cpu: bool,
    notify: Callable[[str], None],
    brief: bool,
    most_states: int | None = None,
    new_sessions: Sequence[int] = (),
) -> LoopSetup:
    """Search for the best beginning. A `model` is used as it is if it has been trained, and as a template if not.

    A trained one needs a start only for its `new_sessions`. The result's `record["notes"]` are those of the search.
    """
    if model is not None and not model.record and model.transition.is_frozen:
        adopt_units(model, series, settings)
        sessions = enumerate(zip(model.sessions(), series.by_session(), strict=True))
        new_sessions = [number for number, (view, part) in sessions if part.lengths and not view.likelihood.is_frozen]
        model.record = {"start": "the frozen dynamics", "starts": []}
    if model is not None and model.record:
        model.record["notes"] = attach_sessions(model, series, new_sessions, settings, notify) if new_sessions else []
        names = smoother_names(model, settings)
        name = names[0] if isinstance(model.smoother, KalmanSmoother) else names[-1]
        smoother = make_smoother(name, settings, model.transition.integrators)
        return _loop_setup(model, smoother, series, settings, on_cpu)

    if series.sessions is not None:
        return _loop_setup(*_start_sessions(series, settings, model, notify), series, settings, on_cpu)

    search = _Search(series, settings, notify, brief, most_states)
    winner = search.best_smoother(search.best_model(model))
    winner.model.record = {"start": winner.name, "starts": search.tried, "notes": []}
    return _loop_setup(winner.model, winner.learner.smoother, series, settings, on_cpu)
