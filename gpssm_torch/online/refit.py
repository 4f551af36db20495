"""Learning again from the rows since a change, by the paper's loop."""

import math
from contextlib import suppress

import torch

from gpssm_torch.data.series import Series
from gpssm_torch.gp.placement import spread_points
from gpssm_torch.inference import sweeps
from gpssm_torch.online.recursive import Kept
from gpssm_torch.online.snapshot import Snapshot
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.dynamics import join
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner, TrainingError
from gpssm_torch.svi.schedule import Schedule

STEPS = 48
SETTLING = 5  # rows of a trial in which the filter is still finding the state


def _score(model: Member, series: Series, seed: int) -> float:
    with suppress(sweeps.Diverged):
        return sum(
            float(trial[min(SETTLING, len(trial) // 2) :].sum())
            for trial in sweeps.log_probs(model, series, model.smoother, seed)
        )
    return -math.inf


def _loosen(model: Member, series: Series, seed: int) -> None:
    """Raise the process noise for as long as that pays, so that the states follow the data and not the old beliefs."""
    transition, best, raised = model.transition, _score(model, series, seed), 0
    while transition.log_noise.requires_grad and "process_noise" not in model.record.get("held", ()) and raised < 12:
        transition.log_noise.add_(math.log(3))
        if (score := _score(model, series, seed)) <= best > -math.inf:
            transition.log_noise.sub_(math.log(3))
            break
        best, raised = score, raised + 1
    if raised and transition.gp.is_rescalable():
        kernel, points = transition.gp.covar_module, transition.gp.variational_strategy.inducing_points
        batch = model.batch(series, series.whole())
        states = sweeps.sweep(model, batch, model.smoother, 4, seed, None).states.double().mean(1)
        z = torch.cat([rows[:n] for rows, n in zip(join(states, batch.inputs), batch.lengths, strict=True)])
        old, statistics = transition.gp.frozen_basis(), transition.gp.variational_strategy.absorbed()
        if points.requires_grad:
            points.copy_(spread_points(z, len(points)))
        if kernel.raw_outputscale.requires_grad:
            kernel.raw_outputscale.clamp_(min=transition.log_noise)
        if (scales := kernel.base_kernel.raw_lengthscale).requires_grad:
            scales.clamp_(max=(3 * z.shape[1] ** 0.5 * z.std(0).clamp_min(0.3)).log())
        unpaired = z.new_zeros(len(points), len(points))
        carried = transition.gp.frozen_basis().transport(statistics, old, 0 * statistics.shift, unpaired)
        transition.gp.variational_strategy.set_optimum(carried)


def _freedom(model: Member) -> float:
    """The effective number of parameters, which is what a fit gains on its own rows by chance."""
    root = model.transition.gp.posterior().q.root
    weights = root.shape[0] * root.shape[1] - float(root.square().sum())
    return weights + model.transition.linear.numel() + model.likelihood.output_dim


def relearn(model: Member, series: Series, again: bool, seed: int) -> bool:
    """In place, if that explains `series` better. `again` says that the model has already learned from its start."""
    before, snapshot = _score(model, series, seed), Snapshot(model)
    kalman = isinstance(model.smoother, KalmanSmoother) or model.likelihood.counts
    smoother = (KalmanSmoother if kalman else ParticleSmoother)(backend=model.backend)
    with suppress(TrainingError, sweeps.Diverged):
        if not again:
            _loosen(model, series, seed)
        learner, schedule = Learner(model, smoother, Kept.of(model)), Schedule(False, STEPS)
        optimizer = learner.make_optimizer()
        with torch.enable_grad():
            while not schedule.done:
                rates = schedule.rho(), schedule.pace()
                schedule.record(
                    learner.step(series, segments.everything(series), rates, seed + schedule.step, optimizer).bound
                )
        model.zero_grad()
        if learner.last is not None and _score(model, series, seed) > before + _freedom(model) * (not again):
            model.transition.set_coverage(learner.last.z)
            model.forget_validation()
            return True
    snapshot.restore()
    return False
