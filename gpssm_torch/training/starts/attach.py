"""A start for a session's likelihood, under dynamics that exist already and stay as they are.

`alignment` proposes ways to turn a first guess of the session's states into the model's. The likelihood is fitted to
each and takes a few steps of the loop. The first stays, unless the session is clearly likelier under another. That
settles the signs which second moments leave open, as far as the dynamics are nonlinear enough to tell them apart.

An input that is constant in each trial can shift the states by any amount, since the feedthrough takes that back. So
the model's own shifts say nothing about the alignment, but those that another session's units show do.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.lags import Trials
from gpssm_torch.data.series import Series, Window
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime import seeds
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.protocol import Smoother, Sweep
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.recovery import TrainingError
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts import alignment
from gpssm_torch.training.starts.counts import num_components, units_of
from gpssm_torch.training.starts.initialise import UNREAD_SHARE, initialise_likelihood
from gpssm_torch.training.starts.real import Start

# Each of these trades time against the risk of a wrong choice.
MOST_ROTATIONS = 4
RACE_STEPS = 5
SIMULATED_PATHS = 16  # for each trial
SMOOTHED_PATHS = 8

MOST_LEADING = 4  # weaker states than these are too noisy for their orientation to matter
LEAST_AGREEMENT = 0.6  # a cosine. Rotations by 0.3 and by 0.6 radians a row have about this
JITTER = 1e-6  # on the covariance of states that may move together
LARGEST_STATE = 10.0  # in standard units: a simulated path that runs away must not rule the moments

NO_SHARED_ACTIVITY = "its units show no shared activity"
OTHER_DYNAMICS = "its activity does not follow the same dynamics"
MIRROR_IMAGE = "neither shared conditions nor the dynamics tell its states from their mirror image"


class Reference(NamedTuple):
    """Another session's trials: their standardised inputs (B, T, U) and mean states (B, T, D)."""

    inputs: Tensor
    states: Tensor
    lengths: list[int]
    feedthrough: Tensor  # (U, D): the change of state that would do what each input does to the units directly

    @staticmethod
    @torch.no_grad()
    def of(model: GPSSM, series: Series, smoother: Smoother) -> "Reference":
        batch = model.batch(series, series.whole())
        states = _sweep(model, batch, smoother, SMOOTHED_PATHS).states.double().mean(1)
        size = model.transition.state_dim
        loadings, direct = model.likelihood.get_buffer("weights")[:, : size + batch.inputs.shape[2]].tensor_split(
            [size], 1
        )
        feedthrough = torch.linalg.pinv(loadings, rtol=UNREAD_SHARE) @ direct
        return Reference(batch.inputs, states, batch.lengths, feedthrough.T)


class _Frame(NamedTuple):
    """Standardised states are `shifts` (B, D), one for each trial, plus whitened ones times `root` (D, D)."""

    shifts: np.ndarray
    root: np.ndarray


class _Attempt(NamedTuple):
    model: GPSSM
    guess: alignment.Guess
    rotation: np.ndarray
    log_evidence: np.ndarray  # (N,), of each row


def opening_rows(series: Series) -> Series:
    """A pilot sample. Many trials give their first rows, so that equal rows are equal times."""
    if len(series.lengths) < segments.MANY_TRIALS:
        return segments.pilot(series)
    span = min(max(series.lengths), segments.PILOT_ROWS // segments.MANY_TRIALS)
    count = min(len(series.lengths), segments.PILOT_ROWS // span)
    trials = np.sort(np.random.default_rng(0).permutation(len(series.lengths))[:count]).tolist()
    return series.select([Window(trial, 0, min(span, series.lengths[trial])) for trial in trials])


def attach(
    model: GPSSM,
    pilot: Series,
    starts: list[Start],
    reference: Reference | None,
    smoother: Smoother,
    settings: Settings,
) -> str | None:
    """Fit the likelihood of a model of one session, in place. Returns why it is not aligned, if it may not be."""
    batch = model.batch(pilot, pilot.whole())
    conditions = _conditions(batch)
    target, frame = _target(model, batch, conditions, reference)
    components = model.transition.state_dim
    if model.likelihood.is_population:
        components = num_components(units_of(pilot.outputs, model.likelihood))
    leading = max(1, min(components, model.transition.state_dim, MOST_LEADING))

    attempts = []
    for start in starts:
        guess, _ = _whitened(start.states, conditions)
        for rotation in alignment.plausible_rotations(guess, target, leading, MOST_ROTATIONS):
            states = [
                shift + trial @ rotation @ frame.root for shift, trial in zip(frame.shifts, guess.states, strict=True)
            ]
            fitted, log_evidence = _fitted(model, pilot, states, smoother, settings)
            attempts.append(_Attempt(fitted, guess, rotation, log_evidence))
    best = max(attempts, key=lambda attempt: attempt.log_evidence.sum())
    first = next(attempt for attempt in attempts if attempt.guess is best.guess)
    if np.isfinite(first.log_evidence).all() and not alignment.leads_clearly(best.log_evidence, first.log_evidence):
        best = first
    model.likelihood.load_state_dict(best.model.likelihood.state_dict())

    if components == 0:
        return NO_SHARED_ACTIVITY
    if alignment.agreement(best.guess, target, best.rotation, leading) < LEAST_AGREEMENT:
        return OTHER_DYNAMICS
    for other in attempts:
        is_mirror = other.guess is best.guess and alignment.are_mirrored(best.rotation, other.rotation, leading)
        if is_mirror and not alignment.leads_clearly(best.log_evidence, other.log_evidence):
            return MIRROR_IMAGE
    return None


def _sweep(model: GPSSM, batch: Batch, smoother: Smoother, num_paths: int) -> Sweep:
    return smoother.run(auxiliary_model(model.transition, model.likelihood, batch, model.dtype), num_paths, 0)


def _conditions(batch: Batch) -> np.ndarray:
    """(B, K): for each trial, a one and the inputs that are constant in every trial."""
    inputs = batch.inputs.numpy()
    is_constant = (inputs == inputs[:, :1]).all((0, 1))
    return np.c_[np.ones(len(inputs)), inputs[:, 0, is_constant]]


def _without_shifts(trials: Trials, conditions: np.ndarray) -> tuple[Trials, np.ndarray]:
    """What is left after a regression on the `conditions` (B, K), and each trial's shift (B, D)."""
    means = np.stack([trial.mean(0) for trial in trials])
    weights = np.sqrt([[len(trial)] for trial in trials])
    shifts = conditions @ np.linalg.lstsq(weights * conditions, weights * means, rcond=None)[0]
    return [trial - shift for trial, shift in zip(trials, shifts, strict=True)], shifts


def _whitened(trials: Trials, conditions: np.ndarray) -> tuple[alignment.Guess, np.ndarray]:
    """And the root (D, D) that restores them. It is triangular, to keep the states' order."""
    centred, shifts = _without_shifts(trials, conditions)
    rows = np.concatenate(centred)
    root = np.linalg.cholesky(rows.T @ rows / len(rows) + JITTER * np.eye(rows.shape[1])).T
    whiten = np.linalg.inv(root)
    return alignment.Guess([trial @ whiten for trial in centred], (shifts - shifts.mean(0)) @ whiten), root


@torch.no_grad()
def _target(
    model: GPSSM, batch: Batch, conditions: np.ndarray, reference: Reference | None
) -> tuple[alignment.Target, _Frame]:
    simulated = _simulated(model, batch.inputs)

    def split(paths: Tensor) -> tuple[Trials, np.ndarray]:
        trials = [path[:length].numpy() for path, length in zip(paths, batch.lengths, strict=True)]
        return _without_shifts(trials, conditions)

    paths, shifts = split(simulated.mean(0))
    if reference is not None:
        seen = _condition_means(reference, batch.inputs)
        seen_paths, shifts = split(seen)
        _, shown = split(seen + batch.inputs @ reference.feedthrough)
        trials = zip(paths, seen_paths, shown - shown.mean(0), strict=True)
        paths = [(path + seen_path) / 2 + shift for path, seen_path, shift in trials]
    free_runs, root = _whitened(list(simulated.flatten(0, 1).numpy()), np.tile(conditions, (SIMULATED_PATHS, 1)))
    whiten = np.linalg.inv(root)
    target = alignment.Target([path @ whiten for path in paths], alignment.lagged_covariances(free_runs.states))
    return target, _Frame(shifts, root)


def _simulated(model: GPSSM, inputs: Tensor) -> Tensor:
    """Paths (S, B, T, D) of the transition from p(x₀), under each trial's `inputs` (B, T, U)."""
    dynamics = model.transition.dynamics()
    with seeds.seeded(0, model.device):
        states = [seeds.sample(model.transition.initial_distribution(), (SIMULATED_PATHS, len(inputs)))]
        for row in inputs.unbind(1)[:-1]:
            mean, variance, _ = dynamics.step(join(states[-1], row))
            state = mean + variance.sqrt() * seeds.normal(mean)
            states.append(state.nan_to_num(0.0).clamp(-LARGEST_STATE, LARGEST_STATE))
    return torch.stack(states, 2)


def _condition_means(reference: Reference, inputs: Tensor) -> Tensor:
    """The states (B, T, D) that the reference's trials predict for trials with these `inputs` (B, T, U).

    It is a GP regression over trials. The kernel adds what all trials share, what is linear in the inputs, and what
    trials with the same inputs share. So it gives the conditions' averages, and also serves conditions that are new.
    """
    rows = min(inputs.shape[1], reference.inputs.shape[1])
    conditions = inputs[:, :rows].flatten(1)
    seen_conditions = reference.inputs[:, :rows].flatten(1)

    def kernel(first: Tensor, second: Tensor) -> Tensor:
        width = max(1, first.shape[1])
        products = first @ second.T / width
        distances = (first.square().sum(1, keepdim=True) + second.square().sum(1)) / width - 2 * products
        return 1 + products + (distances < 1e-9)

    in_trial = torch.arange(rows) < torch.tensor(reference.lengths).unsqueeze(1)
    states = reference.states[:, :rows] * in_trial.unsqueeze(-1)
    noisy_kernel = kernel(seen_conditions, seen_conditions) + torch.eye(len(states))
    means = kernel(conditions, seen_conditions) @ torch.linalg.solve(noisy_kernel, states.flatten(1))
    return torch.nn.functional.pad(means.unflatten(1, (rows, -1)), (0, 0, 0, inputs.shape[1] - rows))


def _fitted(
    template: GPSSM, pilot: Series, states: Trials, smoother: Smoother, settings: Settings
) -> tuple[GPSSM, np.ndarray]:
    """A copy whose likelihood began at these `states`, and each row's log evidence under it."""
    model = copy.deepcopy(template)
    model.transition.requires_grad_(False)
    batch = model.batch(pilot, pilot.whole())
    initialise_likelihood(model, batch, states, settings)

    learner = Learner(model, smoother, settings)
    optimizer = learner.make_optimizer()
    try:
        for step in range(RACE_STEPS):
            learner.step(
                pilot, segments.everything(pilot), (1.0, 1.0), seeds.derive_seed(settings.seed, step), optimizer
            )
    except TrainingError:
        return model, np.full(sum(pilot.lengths), -np.inf)
    with torch.no_grad():
        by_trial = _sweep(model, batch, smoother, 0).log_evidence.double().nan_to_num(-torch.inf).numpy()
    log_evidence = np.concatenate([rows[:length] for rows, length in zip(by_trial, batch.lengths, strict=True)])
    return model, log_evidence
