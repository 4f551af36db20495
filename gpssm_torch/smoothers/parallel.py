"""A Gaussian smoother that is parallel in time.

In a linear Gaussian model, any stretch of rows is summed up by two functions of the state x before it:

    p(last state | x, the stretch's y) = N(matrix x + offset, noise)
    p(the stretch's y | x) ∝ exp(shift·x − xᵀ precision x / 2)

Two neighbouring stretches join into one of the same form, and associatively, so a prefix scan gives the filter at
every row in O(log T) operations (Särkkä and García-Fernández, 2021).

A nonlinear model is made linear on the sigma points of a Gaussian path, and solved in that way. The answer is the next
path (Yaghoobi, Corenflos, Hassan and Särkkä, 2021). A row's site is found from its cavity, which is what the other rows
say about its state, or the row would count twice.

If the path is the filter's own, row t is right once the rows before it are, so the iteration ends at the sequential
filter. That takes a few iterations where the filter forgets its errors, and at worst T.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.smoothers.auxiliary import EmissionModel, as_single_rows
from gpssm_torch.smoothers.chunking import sweep_in_chunks
from gpssm_torch.smoothers.gaussian import (
    Conditioned,
    LinearisedStep,
    Marginals,
    by_sequence,
    condition,
    eye_like,
    gaussian_of,
    initial_gaussians,
    linearise,
    matvec,
    predict_and_reverse,
    safe_root,
)
from gpssm_torch.smoothers.passes import GaussianPass
from gpssm_torch.smoothers.scan import scan
from gpssm_torch.ssm.protocol import Cloud, GaussianSite, MarkovModel, Sweep

CAVITY_SHARE = 0.98  # of a site, which is divided out of the posterior. All of it could leave no covariance in float32
SETTLED = 0.02  # of a state's deviation: how far the last iteration may still have moved it, or its deviation
ROUNDING_STEPS = 30  # allows a state without noise to move by rounding alone
MOST_ITERATIONS = 40  # a judgement: together they take as many operations as a few hundred rows, one by one


class _Stretch(NamedTuple):
    """The scan's element. Vectors are columns (B, T, D, 1), and matrices (B, T, D, D)."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor
    shift: Tensor
    precision: Tensor


class _PathDynamics(NamedTuple):
    """x[t + 1] ≈ N(next_means[t] + matrix[t] (x[t] − the path's mean), noise[t]), for the T - 1 steps of a path."""

    next_means: Tensor  # (B, T - 1, D)
    matrix: Tensor  # (B, T - 1, D, D)
    noise: Tensor  # (B, T - 1, D, D)
    potential: Tensor | None  # (B, T - 1): its mean along the path


def _absorb(matrix: Tensor, offset: Tensor, noise: Tensor, shift: Tensor, precision: Tensor) -> _Stretch:
    """x' ~ N(matrix x + offset, noise), times exp(shift·x' − x'ᵀ precision x' / 2), as a step and a factor on x."""
    shrinkage = torch.linalg.inv_ex(eye_like(noise) + noise @ precision).inverse
    new_matrix = shrinkage @ matrix
    return _Stretch(
        matrix=new_matrix,
        offset=shrinkage @ (offset + noise @ shift),
        noise=shrinkage @ noise,
        shift=new_matrix.mT @ (shift - precision @ offset),
        precision=new_matrix.mT @ precision @ matrix,
    )


def _join(first: _Stretch, second: _Stretch) -> _Stretch:
    """Condition the state between the two on the second's rows, and then integrate it out."""
    between = _absorb(first.matrix, first.offset, first.noise, second.shift, second.precision)
    return _Stretch(
        matrix=second.matrix @ between.matrix,
        offset=second.matrix @ between.offset + second.offset,
        noise=second.matrix @ between.noise @ second.matrix.mT + second.noise,
        shift=between.shift + first.shift,
        precision=between.precision + first.precision,
    )


def _as_sequences(single_rows: Tensor, batch: int, rows: int) -> Tensor:
    """(B T, 1, ...) -> (B, T, ...), which undoes `as_single_rows`."""
    return single_rows[:, 0].unflatten(0, (batch, rows))


def _condition_rows(gaussians: Marginals, sites: GaussianSite) -> Conditioned:
    """`condition` on all rows at once. The results lead with (B, T)."""
    batch, rows, _ = gaussians.means.shape
    result = condition(as_single_rows(gaussians.means), as_single_rows(gaussians.roots), sites)
    return Conditioned(*(_as_sequences(field, batch, rows) for field in result))


def _linearise_dynamics(model: EmissionModel, path: Marginals) -> _PathDynamics:
    batch, rows, state_dim = path.means.shape
    roots = path.roots[:, :-1]
    nodes, weights = sigma_rule(state_dim, path.means)
    next_states, potential = model.step(slice(0, rows - 1), path.means[:, :-1, None] + nodes @ roots.mT)

    flattened = Normal(next_states.mean.flatten(0, 1), next_states.stddev.flatten(0, 1), validate_args=False)
    step = linearise(flattened, nodes, weights)
    whitened_slope = _as_sequences(step.slope, batch, rows - 1)
    return _PathDynamics(
        next_means=_as_sequences(step.mean, batch, rows - 1),
        matrix=solve_triangular(roots, whitened_slope, upper=False, left=False),
        noise=_as_sequences(step.noise, batch, rows - 1),
        potential=None if potential is None else potential @ weights,
    )


def _row_stretches(prior: Marginals, dynamics: _PathDynamics, sites: GaussianSite, path_means: Tensor) -> _Stretch:
    """Each row as a stretch. Row 0 steps from nowhere to the `prior`.

    The unknowns are the distances from the path, so that each iteration also repairs the last one's rounding.
    """
    batch, rows, _ = path_means.shape
    point = _as_sequences(sites.point, batch, rows)
    curvature = _as_sequences(sites.curvature, batch, rows)
    gradient_on_path = _as_sequences(sites.gradient, batch, rows) - matvec(curvature, path_means - point)
    offset = torch.cat([prior.means, dynamics.next_means], 1) - path_means
    return _absorb(
        matrix=pad(dynamics.matrix, (0, 0, 0, 0, 1, 0)),
        offset=offset.unsqueeze(-1),
        noise=torch.cat([prior.roots @ prior.roots.mT, dynamics.noise], 1),
        shift=gradient_on_path.unsqueeze(-1),
        precision=curvature,
    )


def _linearised_filter(
    model: EmissionModel, prior: Marginals, path: Marginals, sites: GaussianSite
) -> tuple[GaussianPass, Marginals]:
    """The exact filter of the model made linear around the `path`, and each state given only the rows before it."""
    dynamics = _linearise_dynamics(model, path)
    from_start = scan(_join, _row_stretches(prior, dynamics, sites, path.means))
    distances = from_start.offset[..., 0]
    means = path.means + distances
    roots = safe_root((from_start.noise + from_start.noise.mT) / 2)

    next_means = dynamics.next_means + matvec(dynamics.matrix, distances[:, :-1])
    step = LinearisedStep(next_means, dynamics.matrix @ roots[:, :-1], dynamics.noise)
    next_roots, backward = predict_and_reverse(means[:, :-1], roots[:, :-1], step)
    predicted = Marginals(torch.cat([prior.means, next_means], 1), torch.cat([prior.roots, next_roots], 1))

    log_evidence = _condition_rows(predicted, sites).log_evidence
    if dynamics.potential is not None:
        log_evidence = log_evidence + pad(dynamics.potential, (1, 0))
    return GaussianPass(means, roots, backward.offset, backward.gain, backward.noise_root, log_evidence), predicted


def _weighted_sites(model: EmissionModel, cavities: Marginals, row_weights: Tensor) -> GaussianSite:
    """All rows' sites, as single rows, with their log likelihoods multiplied by `row_weights` (B, T)."""
    sites = model.sites(cavities.means, cavities.roots)
    return GaussianSite(
        point=sites.point,
        value=sites.value * row_weights.view(-1, 1),
        gradient=sites.gradient * row_weights.view(-1, 1, 1),
        curvature=sites.curvature * row_weights.view(-1, 1, 1, 1),
    )


def _cavities(smoothed: Marginals, sites: GaussianSite) -> Marginals:
    """What the other rows say about each state."""
    power = -CAVITY_SHARE
    reciprocal = GaussianSite(sites.point, power * sites.value, power * sites.gradient, power * sites.curvature)
    cavities = _condition_rows(smoothed, reciprocal)
    return Marginals(cavities.mean, safe_root(cavities.root @ cavities.root.mT))  # a triangular root again


def _first_guess(model: EmissionModel, start: Cloud | None) -> tuple[Marginals, Marginals, Tensor]:
    """Row 0's prior, a path with p(x₀) in every row, and the weights (B, T) of the rows' likelihoods."""
    batch, rows, _ = model.inputs.shape
    path = initial_gaussians(model, rows)
    row_weights = model.inputs.new_ones(batch, rows)
    if start is None:
        return Marginals(path.means[:, :1], path.roots[:, :1]), path, row_weights
    row_weights[:, 0] = 0.0  # the start has seen that row already
    return gaussian_of(start), path, row_weights


def _is_unmoved(old: Marginals, new: Marginals, is_row: Tensor) -> Tensor:
    """For each sequence (B,), over the rows (B, T, 1) that are no padding."""
    old_deviations = torch.linalg.vector_norm(old.roots, dim=-1)
    new_deviations = torch.linalg.vector_norm(new.roots, dim=-1)
    moves = torch.maximum((new.means - old.means).abs(), (new_deviations - old_deviations).abs())
    rounding = ROUNDING_STEPS * torch.finfo(moves.dtype).eps * (1 + new.means.abs())
    is_near = moves <= SETTLED * new_deviations + rounding
    return torch.where(is_row, is_near, moves.isfinite()).flatten(1).all(1)


def _keeping(settled: Tensor, old: Marginals, new: Marginals) -> Marginals:
    return Marginals(by_sequence(settled, old.means, new.means), by_sequence(settled, old.roots, new.roots))


def settled_filter(model: EmissionModel, start: Cloud | None) -> tuple[GaussianPass, Tensor]:
    """The filter, iterated until it stands still, and for which sequences (B,) it did.

    Each iteration waits for the device once. A sequence keeps the path at which it settled, so that its result does
    not depend on the others.
    """
    prior, path, row_weights = _first_guess(model, start)
    cavities = path
    is_row = model.is_row
    for _ in range(MOST_ITERATIONS):
        result, predicted = _linearised_filter(model, prior, path, _weighted_sites(model, cavities, row_weights))
        settled = _is_unmoved(path, result.filtered(), is_row)
        is_lost = ~result.means.isfinite().flatten(1).all(1)
        if (settled | is_lost).all():
            break
        path = _keeping(settled, path, result.filtered())
        cavities = _keeping(settled, cavities, predicted)
    return result, settled


def num_sigma_points(model: EmissionModel) -> int:
    return 2 * len(model.initial_mean) + 1


def parallel_filter(model: EmissionModel, start: Cloud | None, iterations: int, causal: bool) -> GaussianPass:
    """Linearised around the smoothed path, or if `causal` around the filter's, so that no row sees a later one."""
    prior, path, row_weights = _first_guess(model, start)
    sites = _weighted_sites(model, path, row_weights)
    result, predicted = _linearised_filter(model, prior, path, sites)
    for _ in range(iterations - 1):
        if causal:
            path = result.filtered()
            cavities = predicted
        else:
            path = result.smoothed()
            cavities = path if model.exact_sites else _cavities(path, sites)  # an exact site is the same anywhere
        sites = _weighted_sites(model, cavities, row_weights)
        result, predicted = _linearised_filter(model, prior, path, sites)
    return result


@dataclass(frozen=True)
class ParallelSmoother:
    """A Gaussian smoother whose operations grow with log T, for a GPU. On the CPU, `KalmanSmoother` is quicker.

    It makes the model linear around a path, solves that exactly by a scan, and repeats.

    Args:
        iterations: How often. The number is fixed, as a test for convergence would wait for the device.
    """

    iterations: int = 5

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)

    def run(
        self, model: MarkovModel, num_samples: int, seed: int, *, start: Cloud | None = None, causal: bool = False
    ) -> Sweep:
        """See `Smoother.run`."""
        if not isinstance(model, EmissionModel):
            raise ValueError('The parallel smoother needs one of the built-in likelihoods. Use smoother="particle".')
        only_filters = causal or num_samples == 0

        def sweep(chunk: EmissionModel, chunk_start: Cloud | None) -> Sweep:
            return parallel_filter(chunk, chunk_start, self.iterations, only_filters).sweep(num_samples, causal)

        count = num_sigma_points(model)
        return sweep_in_chunks(
            sweep,
            model,
            start,
            seed,
            num_points=count,
            num_samples=num_samples,
            rows_at_once=max(model.lengths),
        )
