"""Estimates to start from: out of guessed states, or out of a simpler estimate."""

from dataclasses import replace

import numpy as np

from gpssm_torch.data.regression import ridge
from gpssm_torch.training.refine.estimate import Estimate, Rows
from gpssm_torch.training.refine.maps import Map
from gpssm_torch.training.refine.riccati import steady_filter

# First guesses, which the descent moves.
GP_SHARE = 0.3  # a new GP's amplitude, as a share of the deviation of what it adds to
LENGTHSCALE = 1.2  # a new GP's, in each input's deviations and times the root of the number of inputs
SENSOR_SHARE = 0.3  # of the process noise that a channel sees. Guessed states follow the readings, and hide their noise


def with_kalman_gain(estimate: Estimate, z: np.ndarray, process: np.ndarray, observation: np.ndarray) -> Estimate:
    """With the steady gain of the best linear fit over z (N, P), for noise covariances (D, D) and variances (E,)."""
    design = np.c_[z, np.ones(len(z))]
    state_matrix = ridge(design, estimate.transition(z)).T[:, : estimate.size]
    emission_matrix = ridge(design, estimate.emission(z)).T[:, : estimate.size]
    steady = steady_filter(state_matrix, emission_matrix, process, observation)
    return replace(estimate, gain=steady.gain, noise=steady.variances, feedback=True)


def _regressed_transition(states: np.ndarray, design: np.ndarray, rows: Rows) -> tuple[Map, np.ndarray]:
    """Least squares of each state on the row before it, and the residuals' covariance (D, D)."""
    observed = (~np.isnan(rows.outputs)).any(1)
    within_trial = ~rows.first[1:]
    usable = within_trial & observed[1:] & observed[:-1]
    if usable.sum() <= 2 * design.shape[1]:  # too few, so bridged gaps must do
        usable = within_trial
    linear = ridge(design[:-1][usable], states[1:][usable]).T
    residuals = (states[1:] - design[:-1] @ linear.T)[usable]
    covariance = residuals.T @ residuals / len(residuals) + 1e-12 * np.eye(len(linear))
    return Map.of(linear), covariance


def _regressed_emission(design: np.ndarray, rows: Rows) -> Map:
    coefficients = []
    for readings in rows.outputs.T:
        observed = ~np.isnan(readings)
        coefficients.append(ridge(design[observed], readings[observed]))
    return Map.of(np.array(coefficients))


def _identity_emission(rows: Rows, state_dim: int) -> Map:
    """Each channel reads its state. Only the inputs' direct effect is free."""
    shape = (rows.outputs.shape[1], state_dim + rows.inputs.shape[1] + 1)
    linear = np.eye(*shape)
    linear[:, state_dim:] = 0
    free = np.zeros(shape, bool)
    free[:, state_dim:-1] = True
    return Map.of(linear, free)


def from_states(states: np.ndarray, rows: Rows, dof: float, identity: bool = False) -> Estimate:
    """The linear model that regression on guessed `states` (T, D) gives. With `identity`, they are the channels."""
    state_dim = states.shape[1]
    design = np.c_[states, rows.inputs, np.ones(len(states))]
    transition, process = _regressed_transition(states, design, rows)
    emission = _identity_emission(rows, state_dim) if identity else _regressed_emission(design, rows)

    residuals = rows.outputs - design @ emission.linear.T
    counts = (~np.isnan(rows.outputs)).sum(0).clip(1)
    observation = np.nansum(residuals**2, 0) / counts
    loadings = emission.linear[:, :state_dim]
    observation += SENSOR_SHARE * np.einsum("ei,ij,ej->e", loadings, process, loadings) + 1e-12

    estimate = Estimate(
        transition,
        emission,
        gain=np.zeros((state_dim, len(observation))),
        feedback=True,
        noise=observation,
        initial_mean=states.mean(0),
        initial_covariance=np.atleast_2d(np.cov(states.T)) + 1e-6 * np.eye(state_dim),
        firsts=np.zeros((0, state_dim)),
        dof=dof,
        free_units=not identity,
    )
    return with_kalman_gain(estimate.starting_at(states[rows.first]), design[:, :-1], process, observation)


def _with_gp(part: Map, z: np.ndarray, used: np.ndarray, output_std: np.ndarray, num_points: int) -> Map:
    """With a GP of the `used` (P,) columns of z (N, P), apart from any that are constant."""
    input_std = z.std(0)
    lengthscales = LENGTHSCALE * np.sqrt(used.sum()) * input_std.clip(1e-3)
    input_scales = np.where(used & (input_std > 1e-9), part.unit_input_scale / lengthscales, 0.0)
    return replace(part, input_scales=input_scales, amplitude=GP_SHARE * output_std.clip(1e-6)).with_more_points(
        z, num_points
    )


def with_transition_gp(estimate: Estimate, z: np.ndarray, size: int) -> Estimate:
    """The same model, with a GP of `size` points among z (N, P) that is still zero."""
    step_std = (estimate.transition(z) - z[:, : estimate.size]).std(0)
    everything = np.ones(z.shape[1], bool)
    return replace(estimate, transition=_with_gp(estimate.transition, z, everything, step_std, size))


def with_emission_gp(estimate: Estimate, z: np.ndarray, size: int) -> Estimate:
    """Likewise. An emission's GP sees the states alone."""
    is_state = np.arange(z.shape[1]) < estimate.size
    output_std = np.ones(len(estimate.noise))
    return replace(estimate, emission=_with_gp(estimate.emission, z, is_state, output_std, size))


def regressed(part: Map, z: np.ndarray, targets: np.ndarray) -> Map:
    """`part` fitted to `targets` (N, O), NaN aside, at z (N, P), with all of their present misfit taken for noise."""
    design = np.c_[z, np.ones(len(z)), part.features(z)]
    num_linear = part.linear.shape[1]
    num_points = len(part.points)
    linear = part.linear.copy()
    weights = part.weights.copy()
    for output, misfit in enumerate((targets - part(z)).T):
        observed = ~np.isnan(misfit)
        if not observed.any():
            continue
        free = np.r_[part.free[output], np.ones(num_points, bool)]
        regressors = design[observed] * free
        weight_precision = (part.amplitude[output] + 1e-30) ** -2
        prior_precision = np.r_[np.ones(num_linear), np.full(num_points, weight_precision)]
        noise = misfit[observed].var() + 1e-12
        gram = regressors.T @ regressors + np.diag(prior_precision * noise)
        change = np.linalg.solve(gram, regressors.T @ misfit[observed])
        linear[output] += change[:num_linear]
        weights[output] += change[num_linear:]
    return replace(part, linear=linear, weights=weights)
