"""Online EM for the noises, and recursive least squares for the linear part."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.stream import OnlineState
from gpssm_torch.svi.linear import LinearMaps, newton_step

HASTE = 5.0  # an EM step goes only part of the way, so the plain 1 / n would never forget its start
GP_HASTE = 2.0
LONGEST_STEP = 0.5
LARGEST_RATIO = 25.0  # so that one glitch cannot take a noise with it
LEAST_LOG_NOISE = math.log(1e-12)
LINEAR_NAMES = ("state_matrix", "input_matrix", "state_offset")
EMISSION_NAMES = ("emission_matrix", "feedthrough_matrix", "emission_offset", "history_weights")


class Kept(NamedTuple):
    """The `Choices` that a stream goes on with."""

    fixed: dict[str, float]  # only the names count
    stable: bool
    kernel: object | None
    priors: None = None
    objective: str = "paper"
    learning_rate: float = 0.15
    seed: int = 0

    @staticmethod
    def of(model: Member) -> "Kept":
        """Trends and seasons keep their form. So does a model that has no record of what was fixed."""
        record, gp = model.record, model.transition.gp
        rigid = "held" not in record or record.get("components")
        names = [*LINEAR_NAMES, *EMISSION_NAMES, "initial_mean", "initial_covariance"] * bool(rigid) + record.get(
            "held", []
        )
        names = [name for name in parameters.quantities(model) if name in names]
        return Kept(
            dict.fromkeys(names, 1.0), record.get("stable", True), None if gp.is_rescalable() else gp.covar_module
        )


def prior_moments(model: Member) -> Tensor:
    """The training rows' mean products of states, inputs and 1, as far as the model still knows them."""
    mean, covariance = (part.cpu() for part in model.transition.moments())
    centre = torch.cat([mean, mean.new_zeros(model.transition.input_dim), mean.new_ones(1)])
    return torch.block_diag(covariance, torch.eye(model.transition.input_dim), torch.zeros(1, 1)) + centre.outer(centre)


def _radius(linear: Tensor) -> float:
    return float(torch.linalg.eigvals(linear[:, : len(linear)].cpu()).abs().max())


def _move_linear(model: Member, gradient: Tensor, moments: Tensor) -> None:
    kept, linear = Kept.of(model), model.transition.linear
    step = newton_step(gradient, moments, LinearMaps(model, kept).free["linear"]).to(linear)
    limit = max(1.0, _radius(linear)) if kept.stable else math.inf
    linear += next((step * share for share in (1.0, 0.5, 0.1) if _radius(linear + step * share) <= limit), 0.0)


def _move_noise(log_noise: Tensor, ratios: Tensor, share: float) -> Tensor:
    """Towards the mean of `ratios` (N, G) times its value. NaN casts no vote. Returns the factor (G,)."""
    factor = 1 + share * (ratios.clamp_max(LARGEST_RATIO) - 1).nan_to_num(0.0).mean(0)
    factor = torch.where((log_noise > LEAST_LOG_NOISE) | (factor > 1), factor, 1.0) ** log_noise.requires_grad
    log_noise += factor.log()
    return factor


def learn_parameters(model: Member, online_state: OnlineState, samples: Samples, forgetting: float) -> OnlineState:
    """One step from a block's smoothed states. Its first row is only their start."""
    transition, rows = model.transition, samples.batch.lengths[0] - 1
    seen = int((~samples.batch.outputs[0, 1:].isnan()).any(-1).sum())
    weight, noise_weight = (forgetting**rows * old + seen for old in (online_state.weight, online_state.noise_weight))
    if not seen:
        return online_state._replace(weight=weight, noise_weight=noise_weight)
    mean, variance, _ = transition.dynamics().step(samples.z)
    misfit, design = samples.successors - mean, torch.nn.functional.pad(samples.z, (0, 1), value=1.0)
    moments = torch.lerp(online_state.moments, (design.T @ design).cpu() / len(design), seen / weight)
    share = min(LONGEST_STEP, HASTE * seen / noise_weight)
    driven, held = slice(transition.integrators, None), model.record.get("held", ())
    part = transition.log_noise.exp() / variance[:, driven]  # the rest of the misfit is doubt about the function
    ratios = 1 + part * (misfit[:, driven].square() / variance[:, driven] - 1)
    # A row where the function is in doubt is the GP's to explain.
    _move_linear(
        model,
        (torch.nn.functional.pad(part, (driven.start, 0)) * misfit).T.cpu()
        @ design.cpu()
        / len(design)
        * seen
        / weight,
        moments,
    )
    factor, strategy = (
        _move_noise(transition.log_noise, ratios, share * ("process_noise" not in held)),
        transition.gp.variational_strategy,
    )
    (shift, precision), basis = strategy.absorbed(), transition.gp.frozen_basis()
    # The same haste for the GP's mean, until forgetting has taken over.
    haste = GP_HASTE * max(0.0, 1 - weight * (1 - forgetting)) * samples.weights
    shift += basis.statistics(basis.project(samples.z)[0], misfit[:, driven].T, haste, 1 / variance[:, driven].T).shift
    strategy.set_optimum(Statistics(shift / factor[:, None], precision / factor[:, None, None]))
    if (sensors := model.likelihood.noise_ratios(samples.batch, samples.states)) is not None:
        _move_noise(
            model.likelihood.log_noises()[0], sensors[0, :, 1:].flatten(0, 1), share * ("observation_noise" not in held)
        )
    return online_state._replace(weight=weight, noise_weight=noise_weight, moments=moments)
