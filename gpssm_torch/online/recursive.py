"""One step in θ from a block of smoothed rows: recursive least squares, and online EM for the noises.

Let e be the error of the transition's mean at a sampled step, and V its predicted variance, of which Q is noise and the
rest is uncertainty about the function. ⟨·⟩ is the mean over the block's steps. The block has n observed rows, and N is
the effective number of rows so far, which forgetting shrinks by λ at every row.

The linear part L = [A B b] has the regressors ψ = (x, u, 1). Recursive least squares (Ljung and Söderström, 1983) gives

    R ← R + (n / N) (⟨ψψᵀ⟩ − R)
    L ← L + (n / N) ⟨(Q / V) e ψᵀ⟩ R⁻¹

where the factor Q / V leaves to the GP the errors of steps at which the function is uncertain.

Online EM (Cappé and Moulines, 2009) moves a variance part of the way to the expected square of its noise. Given e, the
process noise has the mean (Q / V) e and the variance Q (1 − Q / V), so

    Q ← Q (1 + γ (⟨ratio⟩ − 1)),    ratio = 1 + (Q / V) (e² / V − 1)

and likewise for the sensors. An EM step itself goes only part of the way to the optimum, so the running mean's
γ = n / N would be very slow to forget its start. The steps are therefore over-relaxed, and so is the GP's mean.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.online.choices import StreamChoices, is_held
from gpssm_torch.ssm.member import Member
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.ssm.stream import OnlineState
from gpssm_torch.ssm.transition import Transition
from gpssm_torch.svi.linear import LinearMaps, newton_step

# These are judgements. Longer steps forget a poor start sooner, and leave the estimates noisier.
NOISE_OVER_RELAXATION = 5.0  # γ, over n / N
LARGEST_NOISE_STEP = 0.5  # the largest γ: one block can at most halve a variance
GP_OVER_RELAXATION = 2.0  # how many more times the GP's mean takes a block's errors, after the once of `absorb`
LARGEST_RATIO = 25.0  # five standard deviations, so that one glitch cannot take a noise with it
LINEAR_STEP_SHARES = (1.0, 0.5, 0.1)  # tried in turn, until the linear part stays stable

LEAST_LOG_NOISE = math.log(1e-12)  # in standard units. It keeps the precisions of noiseless data finite


def prior_moments(model: Member) -> Tensor:
    """R (P + 1, P + 1) of the training rows, as far as the model knows it: inputs count as white and standardised."""
    transition = model.transition
    state_mean, state_covariance = transition.moments()
    state_mean = state_mean.cpu()
    mean = torch.cat([state_mean, state_mean.new_zeros(transition.input_dim), state_mean.new_ones(1)])
    covariance = torch.block_diag(state_covariance.cpu(), torch.eye(transition.input_dim), torch.zeros(1, 1))
    return covariance + mean.outer(mean)


def learn_parameters(model: Member, state: OnlineState, samples: Samples, forgetting: float) -> OnlineState:
    """Step in θ from one block's smoothed states. The block's first row is only where they start."""
    outputs = samples.batch.outputs[0, 1:]
    num_observed = int((~outputs.isnan()).any(-1).sum())
    retained = forgetting ** (samples.batch.lengths[0] - 1)
    state = state._replace(
        weight=retained * state.weight + num_observed,
        noise_weight=retained * state.noise_weight + num_observed,
    )
    if num_observed == 0:
        return state

    transition = model.transition
    mean, variance, _ = transition.dynamics().step(samples.z)
    errors = samples.successors - mean
    driven_errors = errors[:, transition.integrators :]
    driven_variance = variance[:, transition.integrators :]
    noise_shares = transition.log_noise.exp() / driven_variance  # Q / V

    noise_errors = pad(noise_shares, (transition.integrators, 0)) * errors
    state = _learn_linear_part(model, state, samples.z, noise_errors, num_observed)

    step_size = min(LARGEST_NOISE_STEP, NOISE_OVER_RELAXATION * num_observed / state.noise_weight)
    ratios = 1 + noise_shares * (driven_errors.square() / driven_variance - 1)
    noise_factor = _learn_process_noise(model, ratios, step_size)
    _learn_observation_noise(model, samples, step_size)
    if transition.is_frozen:
        return state

    # N approaches 1 / (1 − λ). By then forgetting erases the start, and over-relaxation has faded out.
    over_relaxation = GP_OVER_RELAXATION * max(0.0, 1 - state.weight * (1 - forgetting))
    statistics = _over_relaxed(transition, samples, driven_errors, driven_variance, over_relaxation)
    # The statistics hold 1 / Q, so they follow its change.
    rescaled = Statistics(statistics.shift / noise_factor[:, None], statistics.precision / noise_factor[:, None, None])
    transition.gp.variational_strategy.set_optimum(rescaled)
    return state


def _learn_linear_part(model: Member, state: OnlineState, z: Tensor, errors: Tensor, num_observed: int) -> OnlineState:
    """A step of recursive least squares on the `errors` (N, D) at z (N, P). The state that it returns has the new R."""
    regressors = pad(z, (0, 1), value=1.0)
    block_moments = (regressors.T @ regressors).cpu() / len(regressors)
    moments = torch.lerp(state.moments, block_moments, num_observed / state.weight)
    block_gradient = errors.T.cpu() @ regressors.cpu() / len(regressors)
    gradient = block_gradient * num_observed / state.weight

    choices = StreamChoices.of(model)
    linear = model.transition.linear
    step = newton_step(gradient, moments, LinearMaps(model, choices).free["linear"]).to(linear)
    largest_radius = max(1.0, _spectral_radius(linear)) if choices.stable else math.inf
    for share in LINEAR_STEP_SHARES:
        if _spectral_radius(linear + step * share) <= largest_radius:
            linear += step * share
            break
    return state._replace(moments=moments)


def _spectral_radius(linear: Tensor) -> float:
    """Of A, in [A B b]."""
    state_matrix = linear[:, : len(linear)].cpu()
    return float(torch.linalg.eigvals(state_matrix).abs().max())


def _learn_process_noise(model: Member, ratios: Tensor, step_size: float) -> Tensor:
    """Returns the factor (G,) by which Q has changed."""
    log_noise = model.transition.log_noise
    if is_held(model, "process_noise") or not log_noise.requires_grad:
        return torch.ones_like(log_noise)
    return _step_variance(log_noise, ratios, step_size)


def _learn_observation_noise(model: Member, samples: Samples, step_size: float) -> None:
    if is_held(model, "observation_noise"):
        return
    if model.likelihood.decodes:  # these states have seen the behaviour, so its residuals would shrink it to nothing
        return
    ratios = model.likelihood.noise_ratios(samples.batch, samples.states)  # (1, S, T, E)
    if ratios is None:
        return
    log_noise = model.likelihood.log_noises()[0]
    if log_noise.requires_grad:
        _step_variance(log_noise, ratios[0, :, 1:].flatten(0, 1), step_size)


def _step_variance(log_variance: Tensor, ratios: Tensor, step_size: float) -> Tensor:
    """A step of online EM in place, from `ratios` (N, G), in which NaN counts as 1. Returns its factor (G,)."""
    mean_excess = (ratios.clamp_max(LARGEST_RATIO) - 1).nan_to_num(0.0).mean(0)
    proposed = 1 + step_size * mean_excess
    allowed = (log_variance > LEAST_LOG_NOISE) | (proposed > 1)
    factor = torch.where(allowed, proposed, 1.0)
    log_variance += factor.log()
    return factor


def _over_relaxed(
    transition: Transition, samples: Samples, errors: Tensor, variance: Tensor, over_relaxation: float
) -> Statistics:
    """The statistics of q(u), with its mean moved further along the `errors` (N, G) of the given `variance` (N, G)."""
    absorbed = transition.gp.variational_strategy.absorbed()
    basis = transition.gp.frozen_basis()
    features, _ = basis.project(samples.z)
    extra = basis.statistics(features, errors.T, over_relaxation * samples.weights, 1 / variance.T)
    return Statistics(absorbed.shift + extra.shift, absorbed.precision)
