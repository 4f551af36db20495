"""Choosing the start, the state dimension, the smoother and the shape of SVI's segments, on training data alone."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from gpssm_torch.data.lags import Trials
from gpssm_torch.data.series import Series, Window, column_moments
from gpssm_torch.inference import sweeps
from gpssm_torch.model import GPSSM, PREDICTIVE_PARTICLES
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.runtime.threads import parallel_map, stop_flag
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.parallel import ParallelSmoother
from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
from gpssm_torch.smoothers.registry import build_smoother
from gpssm_torch.smoothers.variational import VariationalSmoother
from gpssm_torch.ssm.protocol import Backend, Smoother
from gpssm_torch.ssm.record import StartRecord
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner, TrainingError
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import adopt_units, build
from gpssm_torch.training.starts.counts import ample_size, count_starts
from gpssm_torch.training.starts.initialise import initialise
from gpssm_torch.training.starts.known import knows_dynamics, start_from_known
from gpssm_torch.training.starts.real import Start, real_starts

TRIAL_STEPS = 20
WHOLE_ROWS = 300  # an experiment's trials of up to this length are never cut
SEARCH_STREAM = 1  # keeps the search's random numbers apart from the main run's


def _real(kind: str, outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    return [Start(name, make()) for name, make in real_starts(outputs, inputs, transition.state_dim, kind)]


def _unscaled(outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    moments = column_moments(outputs)
    return _real(
        "linear", [(y - moments.mean) / np.where(moments.std > 0, moments.std, 1) for y in outputs], inputs, transition
    )


def _counts(outputs: Trials, inputs: Trials, transition: Transition) -> list[Start]:
    starts = count_starts(outputs, transition.state_dim, transition.integrators > 0)
    return [start._replace(smoothed=True) for start in starts]


STARTS: dict[str, Callable[[Trials, Trials, Transition], list[Start]]] = {
    **{kind: partial(_real, kind) for kind in ("identity", "linear", "gp")},
    "unscaled": _unscaled,
    "counts": _counts,
}


class LoopSetup(NamedTuple):
    """The model to train, and how. Without `segments`, every step smooths all the data."""

    model: GPSSM
    smoother: Smoother
    segments: segments.Segments | None


def make_smoother(name: str, settings: Settings, integrators: int) -> Smoother:
    if name == "parallel":
        return ParallelSmoother()
    if name in ("kalman", "variational"):
        return (KalmanSmoother if name == "kalman" else VariationalSmoother)(backend=settings.backend)
    sizes: dict[str, Any] = {"num_particles": settings.num_particles} if settings.num_particles else {}
    if name == "gibbs":
        return GibbsSmoother(**sizes, backend=settings.backend)
    # With noiseless states, backward simulation can only follow the ancestry, which collapses.
    lag = settings.lag or (20 if integrators else None)
    lagged: dict[str, Any] = {"method": "fixed_lag", "lag": lag} if lag else {}
    return ParticleSmoother(**sizes, **lagged, proposal=settings.proposal, backend=settings.backend)


def predictive_smoother(smoother: Smoother, counts: bool) -> Smoother:
    """What the verbs of a model that was trained with `smoother` use. Laplace's evidence for counts is no density."""
    backend: Backend = getattr(smoother, "backend", "auto")
    if isinstance(smoother, KalmanSmoother | VariationalSmoother | ParallelSmoother) and not counts:
        return KalmanSmoother(backend)
    return ParticleSmoother(max(PREDICTIVE_PARTICLES, getattr(smoother, "num_particles", 0)), backend=backend)


def own_smoother(model: GPSSM | None) -> Smoother | None:
    """The smoother that the user gave this model, which training leaves in place."""
    if model is None:
        return None
    trained_with = build_smoother(model.record["smoother"]) if "smoother" in model.record else ParticleSmoother()
    return None if model.smoother == predictive_smoother(trained_with, model.likelihood.counts) else model.smoother


def _smoother_names(model: GPSSM, settings: Settings) -> list[str]:
    """The smoothers worth comparing. The first tries the starts."""
    if settings.smoother != "auto":
        return [settings.smoother]
    asked = settings.num_particles or settings.lag or settings.proposal == "bootstrap"
    noise = np.array((settings.fixed or {}).get("process_noise", 1.0), float)
    if (
        not asked
        and model.likelihood.map_name
        and (model.physics or (noise < 1e-4 * model.transition.state_scaler.scale.min().item() ** 2).any())
    ):
        return ["kalman"]  # particles need process noise to stay apart
    return ["particle"] if asked else list(model.likelihood.smoother_names())


def _is_fused(model: GPSSM, series: Series, settings: Settings) -> bool:
    probe = auxiliary_model(model.transition, model.likelihood, model.batch(series, [Window(0, 0, 1)]), model.dtype)
    return driver.select(probe, settings.backend) is not None


@dataclass
class _Trial:
    """One candidate, trained a few steps at a time on the pilot data."""

    name: str
    learner: Learner[GPSSM]
    bounds: list[float] = field(default_factory=list)

    @property
    def score(self) -> float:
        return float(np.mean(self.bounds[-4:])) if self.bounds else 0.0

    def advance(self, rows: Series, steps: int) -> None:
        learner, optimizer = self.learner, self.learner.make_optimizer()
        try:
            for _ in range(steps):
                if stop_flag()[0] or self.bounds[-1:] == [-math.inf]:
                    return
                seed = derive_seed(learner.settings.seed, SEARCH_STREAM, len(self.bounds))
                self.bounds.append(learner.step(rows, segments.everything(rows), (1.0, 1.0), seed, optimizer).bound)
        except TrainingError:
            self.bounds.append(-math.inf)

    def log_density(self, pilot: Series) -> float:
        """One step ahead, as the verbs would find it. The bounds of two smoothers are different approximations."""
        model = self.learner.model
        try:
            scores = sweeps.log_probs(
                model, pilot, predictive_smoother(self.learner.smoother, model.likelihood.counts), 0
            )
        except sweeps.Diverged:
            return -math.inf
        return float(torch.cat(scores).mean()) if self.score > -math.inf else -math.inf


class _Search:
    def __init__(self, series: Series, settings: Settings, notify: Callable[[str], None], brief: bool) -> None:
        """It is `brief` where validated candidates follow, which try every start again."""
        self.brief = brief
        self.series, self.settings, self.notify = series, settings, notify
        self.pilot, self.steps = (
            segments.pilot(series),
            min(TRIAL_STEPS // 4 if brief else TRIAL_STEPS, settings.max_steps),
        )
        self.tried: list[StartRecord] = []

    def starts(self, template: GPSSM) -> list[Start]:
        batch, likelihood = template.batch(self.pilot, self.pilot.whole()), template.likelihood
        outputs, inputs = ([part[b, :n].numpy() for b, n in enumerate(batch.lengths)] for part in batch[:2])
        identity = template.has_identity_emission(self.settings.fixed or ())
        return STARTS["identity" if identity else likelihood.start](outputs, inputs, template.transition)

    def race(self, trials: list[_Trial]) -> list[_Trial]:
        """Advance the trials, and return them best first."""
        fused = _is_fused(trials[0].learner.model, self.pilot, self.settings)
        rows = self.pilot if fused or self.settings.smoother == "parallel" else segments.chopped(self.pilot)
        alone = not fused or self.settings.smoother == "parallel" or len(trials) == 1
        parallel_map(lambda trial: trial.advance(rows, self.steps), trials, inline=alone)
        return sorted(trials, key=lambda trial: -trial.score)

    def best_start(self, template: GPSSM, compared: bool) -> _Trial:
        """Successive halving. A lone start is trained only if it is to be `compared` with other dimensions."""
        adopt_units(template, self.series, self.settings)
        size, trials = template.transition.state_dim, []
        name = _smoother_names(template, self.settings)[0]
        quick = "kalman" if name == "variational" else name  # which it starts from
        smoother = make_smoother(quick, self.settings, template.transition.integrators)
        self.notify(f"trying starts with {size} state(s)")
        for start in self.starts(template):
            model = copy.deepcopy(template)
            initialise(model, model.batch(self.pilot, self.pilot.whole()), start, self.settings)
            trials.append(_Trial(start.name, Learner(model, smoother, self.settings)))
        if knows_dynamics(template, self.settings):
            self.notify("fitting what is not fixed")
            trials = self.from_known(trials)
        if len(trials) > 1 or compared:
            trials = self.race(trials)
            self.tried += [{"state_dim": size, "start": trial.name, "bound": trial.score} for trial in trials]
            trials = trials if self.brief else self.race(trials[:2])
        return trials[0]

    def from_known(self, guesses: list[_Trial]) -> list[_Trial]:
        """Fixed matrices may leave much to the GP, so the guesses stay in the race. With physics they do not."""
        physics, found = guesses[0].learner.model.physics is not None, []
        for guess in guesses[: 1 if physics else 3]:
            if start_from_known(model := copy.deepcopy(guess.learner.model), self.pilot, self.settings):
                name = "physics" if physics else f"what is fixed, after {guess.name}"
                found.append(_Trial(name, Learner(model, guess.learner.smoother, self.settings)))
        if physics and not found:
            raise ValueError(
                "physics gave values that are not finite. It must take any state, even an unphysical one: "
                "clamp what goes under a root."
            )
        return found if physics else found + guesses

    def best_dimension(self) -> _Trial:
        """Add states while they pay for their parameters, by the Bayesian information criterion."""
        settings, rows, channels = self.settings, sum(self.pilot.lengths), self.series.output_dim
        sizes = (2, 4, 6, 8, 12) if channels > 8 else (1, 2, 3, 4, 5, 6, 8)
        best, best_score, misses = None, -math.inf, 0
        # With as many states as channels, users count on the states being the channels.
        taken = channels if isinstance(settings.transform, list) and set(settings.transform) != {1} else 0
        for size in (size for size in sizes if size != taken and (size > 1 or settings.structure == "full")):
            trial = self.best_start(build(settings, self.series, size), compared=True)
            free = size * (2 * min(channels, size) + channels + self.series.input_dim + 2)
            score = trial.score - 0.5 * free * math.log(rows) / rows
            best, best_score, misses = (
                (trial, score, 0) if best is None or score > best_score else (best, best_score, misses + 1)
            )
            if misses == 2 or 10 * free > rows * channels:
                break
        assert best is not None
        return best

    def best_smoother(self, trial: _Trial) -> _Trial:
        model = trial.learner.model
        names = _smoother_names(model, self.settings)
        if names == ["variational"]:
            return _Trial(trial.name, Learner(model, VariationalSmoother(backend=self.settings.backend), self.settings))
        if len(names) == 1 or self.brief or trial.score == -math.inf:
            return trial
        self.notify("comparing smoothers")
        smoothers = [make_smoother(name, self.settings, model.transition.integrators) for name in names]
        trials = self.race([_Trial(trial.name, Learner(copy.deepcopy(model), s, self.settings)) for s in smoothers])
        with torch.no_grad():
            return max(trials, key=lambda trial: trial.log_density(self.pilot))


@torch.no_grad()
def _filter_memory(model: GPSSM, pilot: Series) -> float:
    """The rows over which the filter of the model's linear part forgets its start."""
    transition, likelihood = model.transition, model.likelihood
    size = transition.state_dim
    information = likelihood.information(model.batch(pilot, pilot.whole()))
    if information is None:
        return 10.0
    matrix, eye = transition.linear[:, :size], torch.eye(size, dtype=torch.float64)
    noise, covariance = torch.nn.functional.pad(transition.log_noise.exp(), (transition.integrators, 0)).diag(), eye
    for _ in range(200):
        loop = matrix @ torch.linalg.inv(eye + covariance @ information)
        covariance = loop @ covariance @ matrix.T + noise
    radius = float(torch.linalg.eigvals(loop.nan_to_num(1.0, 1.0, 1.0)).abs().max())
    return -1 / math.log(min(max(radius, 0.1), 0.999))


def _plan(model: GPSSM, smoother: Smoother, series: Series, settings: Settings, on_cpu: bool) -> LoopSetup:
    if isinstance(smoother, KalmanSmoother) and settings.smoother == "auto" and not on_cpu:
        smoother = ParallelSmoother()
    quick_rows = isinstance(smoother, ParallelSmoother) or (on_cpu and _is_fused(model, series, settings))
    return LoopSetup(model, smoother, _segments(model, series, settings, quick_rows))


def _segments(model: GPSSM, series: Series, settings: Settings, quick_rows: bool) -> segments.Segments | None:
    """Unless the smoother has `quick_rows`, each row costs dozens of calls, and segments are kept short."""
    asked = settings.segment_length or settings.num_segments or settings.buffer
    quick = segments.suits_batch(series) and (quick_rows or max(series.lengths) <= 6 * segments.SHORT_ROWS)
    if settings.mode == "batch" or (settings.mode == "auto" and not asked and quick):
        return None
    buffer = settings.buffer or int(np.clip(3 * _filter_memory(model, segments.pilot(series)), 10, 100))
    length = settings.segment_length or min(
        max(100 if quick_rows else segments.SHORT_ROWS, 4 * buffer), max(series.lengths)
    )
    if model.likelihood.counts and len(series.lengths) >= segments.MANY_TRIALS and max(series.lengths) <= WHOLE_ROWS:
        length = settings.segment_length or max(series.lengths)
    wanted = min(segments.STEP_ROWS, sum(series.lengths)) / length
    return segments.Segments(int(length), int(settings.num_segments or 2 * math.ceil(wanted / 2)), int(buffer))


def search_for_start(
    series: Series, settings: Settings, model: GPSSM | None, on_cpu: bool, notify: Callable[[str], None], brief: bool
) -> LoopSetup:
    """Search for the best beginning. A `model` is used as it is if it has been trained, and as a mould if not."""
    if model is not None and model.record:
        names = _smoother_names(model, settings)
        name = names[0] if isinstance(model.smoother, KalmanSmoother) else names[-1]
        smoother = make_smoother(name, settings, model.transition.integrators)
        return _plan(model, smoother, series, settings, on_cpu)
    search, size = _Search(series, settings, notify, brief), settings.implied_state_dim
    if model is not None:
        trial = search.best_start(model, compared=False)
    elif size == "auto" and series.output_dim > 8 and build(settings, series, 2).likelihood.counts:
        size = ample_size([np.asarray(trial, float) for trial in search.pilot.outputs])
        trial = search.best_start(build(settings, series, size), compared=False)
    elif size == "auto":
        trial = search.best_dimension()
    else:
        trial = search.best_start(build(settings, series, int(size)), compared=False)
    trial = search.best_smoother(trial)
    model = trial.learner.model
    model.record = {"start": trial.name, "starts": search.tried}
    return _plan(model, trial.learner.smoother, series, settings, on_cpu)
