"""Each execution path's Matérn formula is GPyTorch's kernel, and its slope is that formula's derivative."""

import math

import numba
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpssm_torch.fused import maps
from gpssm_torch.fused.gp import covariance_slopes, covariances
from gpssm_torch.gp.covariance import as_covariance, profile, unit_input_scale
from gpssm_torch.training.refine.maps import Map

SMOOTHNESSES = [0.5, 1.5, 2.5, math.inf]
DISTANCES = np.geomspace(0.02, 6, 21)  # after scaling. They fill more than one block of lanes


def in_pytorch(distances, smoothness):
    value, slope = profile(torch.tensor(distances**2), smoothness, with_slope=True)
    return value.numpy(), slope.numpy()


def in_numpy(distances, smoothness):
    value = covariances(np.zeros((1, 1)), distances[:, None], smoothness)[0]
    return value, covariance_slopes(distances, smoothness)


@numba.njit
def evaluate_kernel(packed, z, with_features):
    maps.evaluate_kernel(packed, z, with_features)


def in_numba(distances, smoothness):
    count = len(distances)
    function = Map(
        linear=np.zeros((1, 2)),
        free=np.ones((1, 2), bool),
        points=distances[:, None],
        input_scales=np.ones(1),
        weights=np.zeros((1, count)),
        amplitude=np.ones(1),
        smoothness=smoothness,
    )
    packed = function.packed(0, 0, derive=False)
    evaluate_kernel(packed, np.zeros(1), False)
    return packed.kernel[maps.VALUES, :count], packed.kernel[maps.SLOPES, :count]


def gpytorch_kernel(smoothness, **options):
    kernel = RBFKernel(**options) if smoothness == math.inf else MaternKernel(smoothness, **options)
    return kernel.double()


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
@pytest.mark.parametrize("formula", [in_pytorch, in_numpy, in_numba])
class TestEachFormula:
    def test_it_is_gpytorchs_kernel(self, formula, smoothness):
        kernel = gpytorch_kernel(smoothness)
        gaps = torch.tensor(DISTANCES[:, None]) * kernel.lengthscale / unit_input_scale(smoothness)
        expected = kernel(gaps.new_zeros(1, 1), gaps).to_dense()[0].detach()
        value, _ = formula(DISTANCES, smoothness)
        np.testing.assert_allclose(value, expected, rtol=1e-10)

    def test_its_slope_is_the_finite_difference_in_the_squared_distance(self, formula, smoothness):
        squared = DISTANCES**2
        step = 1e-5 * squared
        above, _ = formula(np.sqrt(squared + step), smoothness)
        below, _ = formula(np.sqrt(squared - step), smoothness)
        _, slope = formula(DISTANCES, smoothness)
        np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-5)

    def test_it_is_one_with_a_finite_slope_at_no_distance(self, formula, smoothness):
        value, slope = formula(np.zeros(1), smoothness)
        assert value == pytest.approx(1, abs=1e-12)
        assert np.isfinite(slope).all()


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_the_backward_pass_is_the_finite_difference(smoothness):
    covariance = as_covariance(gpytorch_kernel(smoothness, ard_num_dims=2).requires_grad_(False), 2)
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.standard_normal((4, 2)), requires_grad=True)
    points = torch.tensor(rng.standard_normal((3, 2)), requires_grad=True)
    assert torch.autograd.gradcheck(covariance, (x, points))
