"""One contract for every kernel and mean that GPyTorch exports: it works in every verb, or gets a true reason."""

import gpytorch
import pytest
import torch
from gpytorch import kernels as k
from gpytorch import means as m
from helpers import fit

import gpssm_torch as gpssm
from gpssm_torch.gp.functions import Functions

Y, _, U = gpssm.systems.spring(24)
pytestmark = pytest.mark.filterwarnings("ignore")

ARGUMENTS = {
    "AdditiveKernel": lambda: (k.RBFKernel(), k.LinearKernel()),
    "ProductKernel": lambda: (k.MaternKernel(), k.PeriodicKernel()),
    "AdditiveStructureKernel": lambda: (k.RBFKernel(), 3),
    "ProductStructureKernel": lambda: (k.RBFKernel(), 3),
    "NewtonGirardAdditiveKernel": lambda: (k.RBFKernel(), 3),
    "ArcKernel": lambda: (k.MaternKernel(),),
    "ScaleKernel": lambda: (k.RQKernel(),),
    "CylindricalKernel": lambda: (2, k.RBFKernel()),
    "MultiDeviceKernel": lambda: (k.RBFKernel(), []),
    "DistributionalInputKernel": lambda: (torch.cdist,),
    "GridKernel": lambda: (k.RBFKernel(), [torch.linspace(0, 1, 3)] * 3),
    "GridInterpolationKernel": lambda: (k.RBFKernel(), 4, 3),
    "HammingIMQKernel": lambda: (3,),
    "IndexKernel": lambda: (2,),
    "InducingPointKernel": lambda: (k.RBFKernel(), torch.zeros(2, 3), gpytorch.likelihoods.GaussianLikelihood()),
    "LCMKernel": lambda: ([k.RBFKernel()], 2),
    "MultitaskKernel": lambda: (k.RBFKernel(), 2),
    "PolynomialKernel": lambda: (2,),
    "PolynomialKernelGrad": lambda: (2,),
    "RFFKernel": lambda: (8, 3),
    "SpectralDeltaKernel": lambda: (3, 8),
    "SpectralMixtureKernel": lambda: (2, 3),
    "LinearMean": lambda: (3,),
    "LinearMeanGrad": lambda: (3,),
    "LinearMeanGradGrad": lambda: (3,),
    "MultitaskMean": lambda: (m.ConstantMean(), 2),
}
REFUSED = (
    "Grad",
    "Cylindrical",
    "Multi",
    "Distributional",
    "SymmetrizedKL",
    "Grid",
    "Hamming",
    "Index",
    "Inducing",
    "LCM",
    "Cosine",
)
NESTED = {
    "scaled sum": lambda: k.ScaleKernel(k.RBFKernel()) + k.ScaleKernel(k.MaternKernel(1.5, ard_num_dims=3)),
    "active dims": lambda: k.RBFKernel(active_dims=[0, 2]) + k.LinearKernel(active_dims=[1]),
    "a scale on active dims": lambda: k.ScaleKernel(k.RQKernel(active_dims=[1], ard_num_dims=1)),
    "three deep": lambda: k.ScaleKernel(
        (k.RBFKernel() + k.ConstantKernel()) * k.PeriodicKernel(active_dims=[0]) + k.RQKernel()
    ),
    "a cosine of one input": lambda: k.CosineKernel(active_dims=[0]) * k.RBFKernel(),
    "a batch in a sum": lambda: k.RBFKernel(batch_shape=torch.Size([2])) + k.LinearKernel(),
}


def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return (
            NESTED[name]()
            if name in NESTED
            else getattr(m if "Mean" in name else k, name)(*ARGUMENTS.get(name, tuple)())
        )


@pytest.mark.parametrize("name", [*sorted({*k.__all__, *m.__all__} - {"keops", "Kernel", "Mean"}), *NESTED])
def test_it_fits_forecasts_and_is_stored(name, tmp_path):
    if name == "MultiDeviceKernel":  # it cannot be built without a GPU
        part = k.MultiDeviceKernel.__new__(k.MultiDeviceKernel)
        k.Kernel.__init__(part)
    else:
        part = build(name)
    settings = {"mean" if "Mean" in name else "kernel": part, "state_dim": 2, "num_inducing": 4, "refine": False}
    if any(word in name for word in REFUSED):
        with pytest.raises(ValueError, match=f"cannot be a {name}: (it|the model) "):
            fit(Y, U, **settings)
        return
    model = fit(Y, U, **settings, max_steps=1, smoother="parallel")
    model.save(tmp_path / "model.pt")
    ours, theirs = (
        own.forecast(Y[:5], 3, U[:8], num_samples=4, seed=0).samples
        for own in (model, gpssm.load(tmp_path / "model.pt"))
    )
    assert ours.isfinite().all() and torch.equal(ours, theirs) and model.record["recoveries"] == 0
    gp, z = model.transition.gp, torch.linspace(-1, 1, 12).double().view(4, 3)
    torch.testing.assert_close(gp(z).mean.T.detach(), gp.posterior().moments(z)[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["AdditiveKernel", "scaled sum", "active dims"])
def test_a_sum_draws_whole_functions_with_its_own_covariance(name):
    gp = gpssm.Transition(2, 1, num_inducing=2, kernel=build(name)).gp
    z = torch.tensor([[0.0, 3.0, 1.0], [0.3, 3.2, 1.0], [-4.0, 0.0, 2.0]]).double()
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        draws = Functions.draw(gp.posterior(), 6000, with_residual=True)(z.expand(6000, -1, -1))[..., 0]
        expected = gp.forward(z).covariance_matrix[0]
    scale = expected.diagonal().sqrt().outer(expected.diagonal().sqrt())
    torch.testing.assert_close(draws.T.cov() / scale, expected / scale, atol=0.06, rtol=0)


def test_a_mean_is_judged_by_its_values_and_not_by_its_name():
    class GradualMean(m.ConstantMean):
        pass

    assert isinstance(gpssm.Transition(2, mean=GradualMean()).gp.mean_module, GradualMean)
