import numpy as np
import pytest
import torch
from helpers import fit, same_state

import gpssm_torch as gpssm
from gpssm_torch.data.intake import as_series
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.ssm.samples import Samples
from gpssm_torch.svi import segments
from gpssm_torch.svi.learner import Learner
from gpssm_torch.svi.natural import NaturalStep


def samples_of(model, series, states, minibatch):
    """Known states in place of a smoother's."""
    steps = minibatch.weights.shape[1]
    cut = [
        np.pad(states[w.trial][w.start : w.stop], ((0, steps - w.stop + w.start), (0, 0))) for w in minibatch.windows
    ]
    paths = torch.tensor(np.stack(cut))[:, None]
    return Samples.of(model.batch(series, minibatch.windows), paths, paths[:, :, 1:], torch.tensor(minibatch.weights))


def test_the_gradient_is_the_finite_difference_of_the_collapsed_bound():
    y, x, _ = gpssm.systems.oscillator(40)
    kernel = gpssm.Transition(2).gp.covar_module.base_kernel
    model = gpssm.GPSSM(gpssm.Transition(2, num_inducing=6), gpssm.LinearLikelihood(2, 1))
    series, gp = as_series(y), model.transition.gp
    samples = samples_of(model, series, [x], segments.everything(series))
    learner = Learner(model, gpssm.KalmanSmoother(), gpssm.Settings(kernel=kernel))
    learner.step_natural(NaturalStep(model, 1.0, learner.average), samples).backward()

    @torch.no_grad()
    def titsias():
        z, states = gp.variational_strategy.inducing_points, torch.tensor(x)
        kzz, kzx = gp.covar_module(z).to_dense(), gp.covar_module(z, states[:-1]).to_dense()
        nystrom = kzx.mT @ torch.linalg.solve(kzz + 1e-6 * torch.diag_embed(kzz.diagonal(dim1=1, dim2=2)), kzx)
        noise = model.transition.log_noise.exp()
        marginal = torch.distributions.MultivariateNormal(
            torch.zeros(39).double(), nystrom + noise[:, None, None] * torch.eye(39)
        )
        trace = (39 * gp.covar_module.outputscale - nystrom.diagonal(dim1=1, dim2=2).sum(1)) / (2 * noise)
        sensor = torch.distributions.Normal(states[:, :1], model.likelihood.log_shape.exp().sqrt())
        return (marginal.log_prob(states[1:].T) - trace).sum() + sensor.log_prob(torch.tensor(y)).sum()

    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    assert len(learned) == 5
    for parameter in learned:
        for index, gradient in enumerate(parameter.grad.flatten()):
            values = []
            for change in (1e-5, -2e-5, 1e-5):
                parameter.data.view(-1)[index] += change
                values.append(titsias())
            assert gradient.item() == pytest.approx((values[0] - values[1]).item() / 2e-5, rel=1e-5, abs=1e-5)


def test_minibatch_statistics_average_to_the_batch_ones_edges_included():
    lengths = (37, 6, 20)
    states = [gpssm.systems.kink(length, seed).states / 4 for seed, length in enumerate(lengths)]
    series, model = as_series(states), gpssm.GPSSM(gpssm.Transition(1, num_inducing=5), gpssm.LinearLikelihood(1, 1))
    basis = model.transition.gp.frozen_basis()

    @torch.no_grad()
    def statistics(minibatch):
        samples = samples_of(model, series, states, minibatch)
        return model.transition.evidence(basis, samples.z, samples.successors, samples.weights)[0]

    total, counted = Statistics(0, 0), [np.zeros(length) for length in lengths]
    for seed in range(600):
        minibatch = segments.random_segments(series, segments.Segments(8, 6, 2), seed)
        total = total.plus(statistics(minibatch).scaled(1 / 600))
        for (trial, start, stop), weights in zip(minibatch.windows, minibatch.weights, strict=True):
            counted[trial][start:stop] += weights[: stop - start] / 600
    np.testing.assert_allclose(np.concatenate(counted), 1, atol=0.13)
    torch.testing.assert_close(total, statistics(segments.everything(series)), rtol=0.04, atol=0.5)


def test_one_seed_gives_one_model_on_any_number_of_threads():
    y, models = gpssm.systems.oscillator(700).outputs, []
    for threads, seed in ((1, 0), (2, 0), (1, 1)):
        torch.set_num_threads(threads)
        models.append(fit(y, state_dim=2, mode="svi", max_steps=4, num_inducing=10, seed=seed))
        assert torch.get_num_threads() == threads
    assert same_state(*models[:2]) and not same_state(*models[::2])
