"""A linear part plus a GP's mean at one point, with its derivatives in that point and in its parameters.

For inverse lengthscales ρ, let the gaps to inducing point m be Δₘ = ρ (z − pointₘ), and let kₘ and k'ₘ be the kernel
and its slope at |Δₘ|² (see `matern.py`). The parameters w are whitened, so the weights on k are α = Wᵀ w, where W is
the inverse Cholesky factor of the points' covariance. Each output is

    value = linear · (z, 1) + α · k
    ∂value/∂zₚ = linearₚ + 2 ρₚ Σₘ αₘ k'ₘ Δₘₚ
    ∂value/∂w = W k, the features
    ∂value/∂log ρₚ = 2 Σₘ αₘ k'ₘ Δₘₚ² + (∂α/∂log ρₚ) · k.

There is only one z at a time, so here the lanes hold inducing points.
"""

from typing import NamedTuple

import numpy as np

from gpssm_torch.fused.functions import at_least, at_most, exp_in_range, fill, sqrt, total
from gpssm_torch.fused.lanes import WIDTH, load, load_one, store
from gpssm_torch.fused.matern import FARTHEST, NEAREST, Profile, covariance, covariance_slope
from gpssm_torch.runtime.jit import inlined, inner

# The rows of `PackedMap.kernel`.
VALUES = 0
SLOPES = 1


class PackedMap(NamedTuple):
    """O outputs of P inputs, as a linear part plus M features, and the space to evaluate it. M may be 0.

    Its parameters' columns start at `column`: for each output P + 1 linear ones and M of w, and then the P of log ρ.
    Unless `basis_column` is 0, the D² columns from there are for a matrix E, at E = 0, where the GP sees (I + E) x in
    place of the state x.
    """

    column: int
    basis_column: int
    profile: Profile
    linear: np.ndarray  # (O, P + 1)
    input_scales: np.ndarray  # (P,): ρ
    points: np.ndarray  # (P, M padded), already multiplied by ρ
    weights: np.ndarray  # (O, M padded): α
    whiten: np.ndarray  # (M, M padded): Wᵀ
    weight_derivatives: np.ndarray  # (O, P, M padded): ∂α/∂log ρ
    kernel: np.ndarray  # (2, M padded): k and k'
    features: np.ndarray  # (M padded,)
    gaps: np.ndarray  # (P, M padded): Δ
    value: np.ndarray  # (O,)
    slope: np.ndarray  # (O, P): ∂value/∂z


@inner
def evaluate_kernel(f: PackedMap, z: np.ndarray, with_features: bool) -> None:
    """Set the map's gaps and kernel at z (P,), and if asked its features."""
    for m in range(0, len(f.features), WIDTH):
        square = fill(0.0)
        for p in range(len(z)):
            gap = z[p] * f.input_scales[p] - load(f.points, (p, m))
            store(f.gaps, (p, m), gap)
            square += gap * gap
        r = at_most(square if f.profile.squared else sqrt(square), FARTHEST)
        decay = exp_in_range(r * -1.0)
        store(f.kernel, (VALUES, m), covariance(f.profile, r, decay))
        store(f.kernel, (SLOPES, m), covariance_slope(f.profile, r, decay, at_least(r, NEAREST)))
    if with_features:
        for m in range(0, len(f.features), WIDTH):
            feature = fill(0.0)
            for k in range(min(m + WIDTH, len(f.whiten))):  # W is triangular
                feature += load(f.whiten, (k, m)) * load_one(f.kernel, (VALUES, k))
            store(f.features, m, feature)


@inner
def evaluate_output(f: PackedMap, o: int, z: np.ndarray, num_slopes: int) -> None:
    """Set output o's value, and its slopes in the first few entries of z. It follows `evaluate_kernel`."""
    value = f.linear[o, len(z)]
    for p in range(len(z)):
        value += f.linear[o, p] * z[p]
        f.slope[o, p] = f.linear[o, p]
    if len(f.features) > 0:
        gp_value = fill(0.0)
        for m in range(0, len(f.features), WIDTH):
            gp_value += load(f.weights, (o, m)) * load(f.kernel, (VALUES, m))
        value += total(gp_value)
        for p in range(num_slopes):
            gp_slope = fill(0.0)
            for m in range(0, len(f.features), WIDTH):
                gp_slope += load(f.weights, (o, m)) * load(f.kernel, (SLOPES, m)) * load(f.gaps, (p, m))
            f.slope[o, p] += 2 * f.input_scales[p] * total(gp_slope)
    f.value[o] = value


@inlined  # a call would copy all of the map's fields, for every output of every row
def add_parameter_derivatives(f: PackedMap, o: int, z: np.ndarray, num_states: int, out: np.ndarray) -> None:
    """Add output o's derivatives at a fixed z to their columns of `out`. It follows `evaluate_output`."""
    width = len(z)
    num_points = len(f.whiten)
    columns_per_output = width + 1 + num_points

    linear_column = f.column + o * columns_per_output
    by_linear = out[linear_column:]
    for p in range(width):
        by_linear[p] += z[p]
    by_linear[width] += 1.0

    by_weights = by_linear[width + 1 :]
    for m in range(0, num_points - WIDTH + 1, WIDTH):
        store(by_weights, m, load(by_weights, m) + load(f.features, m))
    for m in range(num_points - num_points % WIDTH, num_points):  # these columns have no padding
        by_weights[m] += f.features[m]

    if num_points > 0:
        rates_column = f.column + len(f.linear) * columns_per_output
        for p in range(width):
            by_log_rate = fill(0.0)
            for m in range(0, len(f.features), WIDTH):
                gap = load(f.gaps, (p, m))
                by_log_rate += load(f.weights, (o, m)) * load(f.kernel, (SLOPES, m)) * (gap * gap * 2.0)
                by_log_rate += load(f.weight_derivatives, (o, p, m)) * load(f.kernel, (VALUES, m))
            out[rates_column + p] += total(by_log_rate)

    if f.basis_column > 0:
        for p in range(num_states):
            gp_slope = f.slope[o, p] - f.linear[o, p]
            for q in range(num_states):
                out[f.basis_column + p * num_states + q] += gp_slope * z[q]
