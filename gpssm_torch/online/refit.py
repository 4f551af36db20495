"""Fitting again to the rows since a change, by the paper's Algorithm 1, from where the model stands.

A model that trusts its old dynamics smooths the new rows into states that obey those dynamics, and then learns nothing
from them. So the first refit after a change begins by raising the process noise. A refit is kept only if it gives the
rows a higher log density. The first must also gain more than its effective number of parameters, which is the penalty
of Akaike's criterion for scoring a model on the rows that it was fitted to.
"""

import math
from contextlib import suppress

import torch
from torch import Tensor

from gpssm_torch.data.series import Series
from gpssm_torch.gp.placement import covering_points
from gpssm_torch.inference import sweeps
from gpssm_torch.online.choices import StreamChoices, is_held
from gpssm_torch.online.snapshot import Snapshot
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.protocol import Smoother
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.recovery import TrainingError
from gpssm_torch.svi.schedule import Schedule

# These are judgements, most of which trade the quality of a refit against the time for which it holds up the stream.
MOST_STEPS = 48
LOG_NOISE_RAISE = math.log(3)  # the grid on which a higher Q is sought,
MOST_NOISE_RAISES = 12  # and its length
PLACEMENT_SAMPLES = 4  # paths, along whose mean the inducing points are placed
LONGEST_LENGTHSCALE = 3  # times √P times the states' standard deviation. A longer one leaves the GP almost linear
LEAST_STATE_STD = 0.3  # in standard units, so that a few quiet rows do not force short lengthscales
SETTLING_ROWS = 5  # at the start of a trial, in which the filter is still finding the state


def settling_rows(length: int) -> int:
    """How many rows at the start of a trial of this length say too little about the model to be scored."""
    return min(SETTLING_ROWS, length // 2)


def refit(model: Member, series: Series, is_first: bool, seed: int) -> bool:
    """Fit the model to `series` in place, if that explains them better. Returns whether it did.

    `is_first` says that no refit has been kept since the change.
    """
    if model.transition.is_frozen and model.likelihood.is_frozen:
        return False
    score_to_beat = _log_density(model, series, seed)
    snapshot = Snapshot(model)
    with suppress(TrainingError, sweeps.Diverged):
        if is_first and _raise_process_noise(model, series, seed) and model.transition.gp.is_rescalable():
            _restart_gp(model.transition, _smoothed_points(model, series, seed))
        samples = _run_loop(model, series, seed)
        if is_first:
            score_to_beat += _effective_parameters(model)
        if samples is not None and _log_density(model, series, seed) > score_to_beat:
            if not model.transition.is_frozen:
                model.transition.set_coverage(samples.z)
            model.forget_validation()
            return True
    snapshot.restore()
    return False


def _log_density(model: Member, series: Series, seed: int) -> float:
    """Of all the rows after the filter has settled, or −∞ if it diverges."""
    try:
        trials = sweeps.log_probs(model, series, model.smoother, seed)
    except sweeps.Diverged:
        return -math.inf
    return sum(float(trial[settling_rows(len(trial)) :].sum()) for trial in trials)


def _effective_parameters(model: Member) -> float:
    """A whitened inducing value counts for the share of its prior variance that the data have removed."""
    root = model.transition.gp.posterior().q.root
    num_outputs, num_inducing, _ = root.shape
    gp_parameters = num_outputs * num_inducing - float(root.square().sum())
    return gp_parameters + model.transition.linear.numel() + model.likelihood.output_dim


def _raise_process_noise(model: Member, series: Series, seed: int) -> bool:
    """Raise Q for as long as the log density rises too, or the filter diverges. Returns whether Q has changed."""
    log_noise = model.transition.log_noise
    if is_held(model, "process_noise") or model.transition.is_frozen or not log_noise.requires_grad:
        return False
    best_score = _log_density(model, series, seed)
    for num_raises in range(MOST_NOISE_RAISES):
        log_noise.add_(LOG_NOISE_RAISE)
        score = _log_density(model, series, seed)
        if best_score > -math.inf and score <= best_score:
            log_noise.sub_(LOG_NOISE_RAISE)
            return num_raises > 0
        best_score = score
    return True


def _smoothed_points(model: Member, series: Series, seed: int) -> Tensor:
    """The smoothed mean of every row's state, joined with its inputs: (N, P)."""
    batch = model.batch(series, series.whole())
    sweep = sweeps.sweep(model, batch, model.smoother, PLACEMENT_SAMPLES, seed, None)
    padded = join(sweep.states.double().mean(1), batch.inputs)
    return torch.cat([trial[:length] for trial, length in zip(padded, batch.lengths, strict=True)])


def _restart_gp(transition: Transition, z: Tensor) -> None:
    """Move the inducing points among z (N, P), and make the kernel flexible enough to learn a new function there."""
    strategy = transition.gp.variational_strategy
    old_basis = transition.gp.frozen_basis()
    statistics = strategy.absorbed()

    points = strategy.inducing_points
    if points.requires_grad:
        points.copy_(covering_points(z, len(points)))
    kernel = transition.gp.covar_module
    log_outputscale = kernel.raw_outputscale
    if log_outputscale.requires_grad:
        log_outputscale.clamp_(min=transition.log_noise)  # what has just become noise may be the GP's to explain
    log_lengthscales = kernel.base_kernel.raw_lengthscale
    if log_lengthscales.requires_grad:
        longest = LONGEST_LENGTHSCALE * z.shape[1] ** 0.5 * z.std(0).clamp_min(LEAST_STATE_STD)
        log_lengthscales.clamp_(max=longest.log())

    no_drift = torch.zeros_like(statistics.shift)
    no_partners = z.new_zeros(len(points), len(points))
    strategy.set_optimum(transition.gp.frozen_basis().transport(statistics, old_basis, no_drift, no_partners))


def _training_smoother(model: Member) -> Smoother:
    if isinstance(model.smoother, KalmanSmoother) or model.likelihood.counts:
        return KalmanSmoother(backend=model.backend)
    return ParticleSmoother(backend=model.backend)


def _run_loop(model: Member, series: Series, seed: int) -> Samples | None:
    """Algorithm 1, on all the rows at every step. Returns the last draws from q(x), if any step succeeded."""
    learner = Learner(model, _training_smoother(model), StreamChoices.of(model))
    schedule = Schedule(stochastic=False, max_steps=MOST_STEPS)
    optimizer = learner.make_optimizer()
    with torch.enable_grad():
        while not schedule.done:
            step_sizes = schedule.rho(), schedule.lambda_share()
            outcome = learner.step(series, segments.everything(series), step_sizes, seed + schedule.step, optimizer)
            schedule.record(outcome.bound)
    model.zero_grad()
    return learner.last
