"""A Gaussian smoother that is parallel in time, after Särkkä and García-Fernández, and Yaghoobi and others."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gpssm_torch.gp.quadrature import sigma_rule
from gpssm_torch.runtime.checks import require_count
from gpssm_torch.smoothers.auxiliary import EmissionModel
from gpssm_torch.smoothers.gaussian import apply, condition, eye_like, linearise, link, moments, safe_root
from gpssm_torch.smoothers.kalman import GaussianPass
from gpssm_torch.smoothers.parts import in_parts
from gpssm_torch.smoothers.scan import Elements, scan
from gpssm_torch.ssm.protocol import Cloud, MarkovModel, Site, Sweep

REMOVED = 0.98  # of a site, to find what the other rows say. All of it could leave no covariance in float32


def _absorb(matrix: Tensor, offset: Tensor, noise: Tensor, shift: Tensor, precision: Tensor) -> Elements:
    """x' ~ N(matrix x + offset, noise), times exp(shift·x' − x'ᵀ precision x' / 2), as a step and a factor on x."""
    inverse = torch.linalg.inv_ex(eye_like(noise) + noise @ precision)[0]
    moved = inverse @ matrix
    pull = moved.mT @ (shift - precision @ offset)
    return moved, inverse @ (offset + noise @ shift), inverse @ noise, pull, moved.mT @ precision @ matrix


def _join(first: Elements, second: Elements) -> Elements:
    matrix, offset, noise, shift, precision = _absorb(*first[:3], *second[3:])
    gain = second[0]
    return (
        gain @ matrix,
        gain @ offset + second[1],
        gain @ noise @ gain.mT + second[2],
        shift + first[3],
        precision + first[4],
    )


def _conditioned(means: Tensor, roots: Tensor, site: Site) -> tuple[Tensor, ...]:
    """`condition` on all rows (B, T, ...) at once."""
    found = condition(means.flatten(0, 1).unsqueeze(1), roots.flatten(0, 1).unsqueeze(1), site)
    return tuple(part[:, 0].unflatten(0, means.shape[:2]) for part in found)


def _pass(model: EmissionModel, prior: Elements, path: Elements, site: Site) -> tuple[GaussianPass, Elements]:
    """The exact filter of the model made linear around the `path`'s means and roots, and its predictions."""
    (means, roots), (batch, rows, size) = path, path[0].shape
    nodes, weights = sigma_rule(size, means)
    step, potential = model.step(slice(0, rows - 1), means[:, :-1, None] + nodes @ roots[:, :-1].mT)
    flat = torch.distributions.Normal(step.mean.flatten(0, 1), step.stddev.flatten(0, 1), validate_args=False)
    ahead, slope, noise = (part[:, 0].unflatten(0, (batch, rows - 1)) for part in linearise(flat, nodes, weights))
    matrix = solve_triangular(roots[:, :-1], slope, upper=False, left=False)
    # The unknowns are the distances from the path, so that each iteration also repairs the last one's rounding.
    point, _, gradient, curvature = (part[:, 0].unflatten(0, (batch, rows)) for part in site)
    elements = _absorb(
        torch.nn.functional.pad(matrix, (0, 0, 0, 0, 1, 0)),
        (torch.cat([prior[0], ahead], 1) - means).unsqueeze(-1),
        torch.cat([prior[1] @ prior[1].mT, noise], 1),
        (gradient - apply(curvature, means - point)).unsqueeze(-1),
        curvature,
    )
    _, moves, covariances, _, _ = scan(_join, elements)
    filtered, narrow = means + moves[..., 0], safe_root((covariances + covariances.mT) / 2)
    ahead = ahead + apply(matrix, moves[:, :-1, :, 0])
    wide, *links = link(filtered[:, :-1], narrow[:, :-1], ahead, matrix @ narrow[:, :-1], noise)
    predicted = torch.cat([prior[0], ahead], 1), torch.cat([prior[1], wide], 1)
    log_evidence = _conditioned(*predicted, site)[2]
    if potential is not None:
        log_evidence = log_evidence + torch.nn.functional.pad(potential @ weights, (1, 0))
    return GaussianPass(filtered, narrow, links[0], links[1], links[2], log_evidence), predicted


def parallel_filter(model: EmissionModel, start: Cloud | None, iterations: int, causal: bool) -> GaussianPass:
    """Linearised around the smoothed path, or if `causal` around the filter's, so that no row sees a later one."""
    batch, rows = model.inputs.shape[:2]
    initial = model.initial()
    path: Elements = initial.mean.expand(batch, rows, -1), initial.scale_tril.expand(batch, rows, -1, -1)
    prior, others = (path[0][:, :1], path[1][:, :1]), path
    heard = model.inputs.new_ones(batch, rows)
    if start is not None:
        mean, covariance = moments(start.points, start.log_weights.exp())
        prior, heard[:, 0] = (mean, safe_root(covariance)), 0.0
    for remaining in reversed(range(iterations)):
        point, *terms = model.sites(*others)
        site = Site(point, *(term * heard.view(-1, *[1] * (term.ndim - 1)) for term in terms))
        result, others = _pass(model, prior, path, site)
        if remaining and causal:
            path = result[:2]
        elif remaining:
            path = others = result.smoothed()
            if not model.exact_sites:
                mean, root, _ = _conditioned(*path, Site(point, *(-REMOVED * term for term in site[1:])))
                others = mean, safe_root(root @ root.mT)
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

        def sweep(part: EmissionModel, cloud: Cloud | None) -> Sweep:
            return parallel_filter(part, cloud, self.iterations, causal or not num_samples).sweep(num_samples, causal)

        return in_parts(model, start, seed, 2 * len(model.initial_mean) + 1, num_samples, sweep, at_once=True)
