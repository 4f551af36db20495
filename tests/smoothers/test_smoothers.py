from dataclasses import replace

import gpytorch
import linear_gaussian as system
import numpy as np
import pytest
import torch

from gpssm_torch.data.batch import Batch
from gpssm_torch.gp.statistics import Statistics
from gpssm_torch.smoothers import chunking, kalman, parallel
from gpssm_torch.smoothers.auxiliary import EmissionModel, auxiliary_model
from gpssm_torch.smoothers.flat import FlatStep
from gpssm_torch.smoothers.kalman import KalmanSmoother, filter_in_parallel, gaussian_filter, gaussian_pass
from gpssm_torch.smoothers.parallel import ParallelSmoother, parallel_filter
from gpssm_torch.smoothers.particle import GibbsSmoother, ParticleSmoother
from gpssm_torch.smoothers.variational import Chain, VariationalSmoother, maximise
from gpssm_torch.ssm.likelihoods.gp import GPLikelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.transition import Transition

BACKENDS = ["fused", "torch"]
SMOOTHERS = {
    "adapted": lambda backend: ParticleSmoother(4000, backend=backend),
    "bootstrap": lambda backend: ParticleSmoother(12000, "bootstrap", backend=backend),
    "fixed_lag": lambda backend: ParticleSmoother(8000, method="fixed_lag", lag=6, backend=backend),
    "kalman": KalmanSmoother,
    "parallel": lambda _: ParallelSmoother(),
    "variational": lambda backend: VariationalSmoother(backend=backend),
}


def linear_model(*pairs, dtype=torch.float64):
    return auxiliary_model(*system.parts(), system.as_batch(*pairs), dtype, "paper")


def assert_matches_exact(states, successors, y, u, tolerance):
    mean, covariance, _ = system.exact(y, u)
    states, successors = states[:, : len(y)].double().numpy(), successors[:, : len(y) - 1].double().numpy()
    np.testing.assert_allclose(states.mean(0), mean, atol=tolerance)
    np.testing.assert_allclose(states.std(0).ravel(), np.sqrt(covariance.diagonal()), atol=tolerance)
    lagged = ((states - mean)[:, :-1] * (successors - mean[1:])).mean(0)
    np.testing.assert_allclose(lagged.ravel(), covariance.diagonal(2), atol=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", SMOOTHERS)
def test_moments_and_evidence_match_the_exact_smoother(name, backend):
    trials = [system.sample(16, 0), system.sample(9, 1)]
    sweep = SMOOTHERS[name](backend).run(linear_model(*trials), 3000, seed=0)
    for b, (y, u) in enumerate(trials):
        assert_matches_exact(sweep.states[b], sweep.successors[b], y, u, 0.06)
        tolerance = 1e-5 if name in ("kalman", "variational", "parallel") else 0.2
        assert sweep.log_evidence[b].sum().item() == pytest.approx(system.exact(y, u)[2], abs=tolerance)


@pytest.mark.parametrize("name", ["adapted", "kalman", "parallel"])
def test_float32_is_sound(name):
    y, u = system.sample(16)
    sweep = SMOOTHERS[name]("torch").run(linear_model((y, u), dtype=torch.float32), 3000, seed=0)
    assert sweep.states.dtype == torch.float32
    assert_matches_exact(sweep.states[0], sweep.successors[0], y, u, 0.06)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gibbs_removes_the_bias_of_two_particles(backend):
    y, u = system.sample(8)
    model = linear_model(*[(y, u)] * 300)
    sweep = GibbsSmoother(2, burn_in=30, backend=backend).run(model, 10, seed=0)
    assert_matches_exact(sweep.states.flatten(0, 1), sweep.successors.flatten(0, 1), y, u, 0.05)
    biased = ParticleSmoother(2, backend=backend).run(model, 10, seed=0).states
    assert np.abs(biased.mean((0, 1)).numpy() - system.exact(y, u)[0]).max() > 0.08


def test_maximising_the_bound_finds_the_exact_smoother_from_a_wrong_start():
    y, u = system.sample(8)
    model = linear_model((y, u))
    right = Chain.smoothed(gaussian_filter(model, None))
    wrong = Chain(right.means + 0.7, right.roots * 2, right.couplings * 0)
    mean, _, log_evidence = system.exact(y, u)
    assert wrong.bound(model).sum() < log_evidence - 10
    chain, bound = maximise(model, wrong, 100)
    assert bound.sum().item() == pytest.approx(log_evidence, abs=1e-3)
    np.testing.assert_allclose(chain.means[0], mean, atol=0.01)
    assert maximise(model, right, 100)[0] is right


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["adapted", "kalman", "parallel"])
def test_a_carried_cloud_continues_the_filter(name, backend):
    y, u = system.sample(20)
    smoother = SMOOTHERS[name](backend)
    first = smoother.run(linear_model((y[:10], u[:10])), 0, seed=0)
    second = smoother.run(linear_model((y[9:], u[9:])), 0, seed=1, start=first.cloud)
    assert (first.log_evidence.sum() + second.log_evidence.sum()).item() == pytest.approx(
        system.exact(y, u)[2], abs=0.2
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["adapted", "kalman", "parallel"])
def test_causal_samples_come_from_the_filter(name, backend):
    y, u = system.sample(12)
    states = SMOOTHERS[name](backend).run(linear_model((y, u)), 3000, seed=0, causal=True).states[0]
    for t in (2, 7):
        np.testing.assert_allclose(states[:, t].mean(0), system.exact(y[: t + 1], u[: t + 1])[0][-1], atol=0.05)


def move_posterior(gp, seed):
    """Give a GP a posterior that is far from its prior."""
    rng = torch.Generator().manual_seed(seed)
    outputs, size = gp.output_dim, len(gp.variational_strategy.inducing_points)
    features, targets = torch.randn(outputs, 30, size, generator=rng), torch.randn(outputs, 30, generator=rng)
    gp.variational_strategy.set_optimum(Statistics.of(features.double(), targets.double(), torch.ones(outputs, 30)))
    gp.covar_module.outputscale = torch.linspace(0.05, 0.1, outputs)


def nonlinear_model(family, objective, structure="full"):
    transition = Transition(2, 1, num_inducing=7, structure=structure)
    transition.linear[-1, :3] = torch.tensor([-0.3, 0.3, 0.2])
    move_posterior(transition.gp, 0)
    names = ["poisson", "student_t", "poisson"] if family == "mixed" else family.removeprefix("gp_")
    likelihood = (GPLikelihood if "gp_" in family else LinearLikelihood)(2, 3, 1, family=names)
    likelihood.log_shape.data.fill_(0.0)
    if "gp_" in family:
        move_posterior(likelihood.gp, 1)
    y, u = system.sample(12)
    y = np.round(np.abs(y)) if likelihood.counts else y
    return auxiliary_model(transition, likelihood, system.as_batch((y, u)), torch.float64, objective)


FAMILIES = ["gaussian", "student_t", "poisson", "negative_binomial", "gp_gaussian", "gp_poisson", "mixed"]


@pytest.mark.parametrize("objective", ["paper", "heteroscedastic", None])
@pytest.mark.parametrize("family", FAMILIES)
def test_both_paths_give_one_kalman_evidence(family, objective):
    model = nonlinear_model(family, objective)
    fused, eager = (KalmanSmoother(backend).run(model, 0, seed=0).log_evidence for backend in BACKENDS)
    torch.testing.assert_close(fused, eager, atol=1e-7, rtol=0)


@pytest.mark.parametrize("size", [1, 5, 16, 19, 33])
def test_both_paths_give_one_kalman_pass_across_blocks_of_lanes(size):
    rng = torch.Generator().manual_seed(size)
    transition = Transition(size, num_inducing=7)
    transition.linear[:, :size] = 0.5 * torch.eye(size) + 0.05 * torch.randn(size, size, generator=rng)
    move_posterior(transition.gp, 0)
    likelihood = LinearLikelihood(size, 21, family="poisson")
    likelihood.weights[:] = 0.2 * torch.randn(21, size + 1, generator=rng)
    counts = torch.randint(3, (2, 5, 21), generator=rng).double()
    batch = Batch(counts, inputs=counts[..., :0], past=counts[:, :0], lengths=[5, 5])
    model = auxiliary_model(transition, likelihood, batch, torch.float64)
    fused, eager = (gaussian_pass(model, backend) for backend in BACKENDS)
    torch.testing.assert_close(fused.log_evidence, eager.log_evidence, atol=1e-6, rtol=0)
    torch.testing.assert_close(fused.smoothed(), eager.smoothed(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("structure", ["full", "second_order"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_proposal_and_path_estimates_one_evidence(family, structure):
    model = nonlinear_model(family, "paper", structure)
    reference = ParticleSmoother(100_000, "bootstrap").run(model, 0, seed=0).log_evidence
    for smoother in [ParticleSmoother(4000), ParticleSmoother(4000, backend="torch")]:
        torch.testing.assert_close(smoother.run(model, 0, seed=1).log_evidence, reference, atol=0.12, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_trace_penalty_falls_on_every_state_but_the_last(backend):
    # Far from its inducing points, the GP's variance is its scale, so each penalty is known.
    transition, likelihood = system.parts()
    transition.gp.covar_module.outputscale = 0.03
    transition.gp.variational_strategy.inducing_points.data += 1000
    trials = [system.sample(7), system.sample(4, 1)]
    model = auxiliary_model(transition, likelihood, system.as_batch(*trials), torch.float64, "paper")
    evidence = ParticleSmoother(20_000, backend=backend).run(model, 0, seed=0).log_evidence.sum(1)
    expected = [system.exact(y, u)[2] - (len(y) - 1) * 0.5 * (0.03 / system.Q).sum() for y, u in trials]
    np.testing.assert_allclose(evidence, expected, atol=0.06)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["backward", "fixed_lag"])
def test_noiseless_states_keep_their_equation(method, backend):
    sweep = ParticleSmoother(500, method=method, backend=backend).run(
        nonlinear_model("poisson", "paper", "second_order"), 20, 0
    )
    torch.testing.assert_close(sweep.successors[..., 0], sweep.states[:, :, :-1].sum(-1))


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_seed_gives_one_result_and_leaves_the_generator_alone(backend):
    model, state = nonlinear_model("poisson", "paper"), torch.get_rng_state()
    first, again, other = (ParticleSmoother(50, backend=backend).run(model, 3, seed).states for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("structure", ["full", "second_order"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_parallel_filter_converges_to_the_sequential_one(family, structure):
    model = nonlinear_model(family, "paper", structure)
    expected = KalmanSmoother().run(model, 0, seed=0).log_evidence
    torch.testing.assert_close(ParallelSmoother(26).run(model, 0, seed=0).log_evidence, expected, atol=3e-3, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_parallel_smoother_is_near_the_true_posterior(family):
    model = nonlinear_model(family, None)
    states = ParallelSmoother().run(model, 4000, 0).states[0]
    truth = ParticleSmoother(20_000).run(model, 4000, 0).states[0]
    torch.testing.assert_close(states.mean(0), truth.mean(0), atol=0.25, rtol=0)
    torch.testing.assert_close(states.std(0), truth.std(0), atol=0.15, rtol=0)


def test_the_parallel_smoother_holds_in_float32_over_long_unequal_trials():
    trials = [system.sample(3001), system.sample(700, 1)]
    trials[0][0][1000:1500] = np.nan
    single = parallel_filter(linear_model(*trials, dtype=torch.float32), None, 2, False)
    exact = gaussian_filter(linear_model(*trials), None)
    for ours, theirs in zip(
        (*single.smoothed(), single.log_evidence), (*exact.smoothed(), exact.log_evidence), strict=True
    ):
        torch.testing.assert_close(ours.double(), theirs, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["adapted", "kalman", "parallel"])
def test_trials_are_split_to_fit_in_memory(name, monkeypatch):
    trials = [system.sample(n, n) for n in (9, 5, 7)]
    sizes = []
    chunk = EmissionModel.chunk

    def noted_chunk(model, sequences):
        sizes.append(sequences.stop - sequences.start)
        return chunk(model, sequences)

    monkeypatch.setattr(chunking, "sequence_bytes", lambda *_: 2.0**26)
    monkeypatch.setattr(chunking, "free_memory", lambda _: 2.0**28)
    monkeypatch.setattr(EmissionModel, "chunk", noted_chunk)
    sweep = SMOOTHERS[name]("torch").run(linear_model(*trials), 3000, seed=0)
    assert sizes == [2, 1]
    for b, (y, u) in enumerate(trials):
        assert_matches_exact(sweep.states[b], sweep.successors[b], y, u, 0.07)
        assert sweep.log_evidence[b].sum().item() == pytest.approx(system.exact(y, u)[2], abs=0.2)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("name", ["adapted", "bootstrap", "fixed_lag", "kalman", "parallel"])
def test_draws_do_not_depend_on_how_memory_splits_the_trials(name, causal, monkeypatch):
    model = linear_model(*(system.sample(n, n) for n in (9, 5, 7)))
    smoother = SMOOTHERS[name]("torch")
    if isinstance(smoother, ParticleSmoother):
        smoother = replace(smoother, num_particles=21)
    whole = smoother.run(model, 5, seed=0, causal=causal)
    for size in (1, 2):
        monkeypatch.setattr(chunking, "_chunk_size", lambda *_, size=size: size)
        torch.testing.assert_close(smoother.run(model, 5, seed=0, causal=causal), whole)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gp_poisson"])
def test_the_filter_in_parallel_settles_on_the_sequential_one_or_falls_back_on_it(family, monkeypatch):
    model = nonlinear_model(family, None)
    sequential = gaussian_filter(model, None)
    result, settled = parallel.settled_filter(model, None)
    assert settled.all()
    torch.testing.assert_close(result.smoothed(), sequential.smoothed(), atol=0.02, rtol=0)
    monkeypatch.setattr(parallel, "MOST_ITERATIONS", 1)
    torch.testing.assert_close(filter_in_parallel(model, None), sequential, atol=0, rtol=0)


@pytest.mark.parametrize("most_iterations", [1, 40])
def test_blocks_that_are_filtered_in_parallel_join_into_the_exact_smoother(most_iterations, monkeypatch):
    trials = [system.sample(n, n) for n in (11, 3, 7)]
    monkeypatch.setattr(kalman, "_block_rows", lambda _: 5)
    monkeypatch.setattr(parallel, "MOST_ITERATIONS", most_iterations)
    result = filter_in_parallel(linear_model(*trials), None)
    expected = gaussian_filter(linear_model(*trials), None)
    torch.testing.assert_close(result.smoothed(), expected.smoothed(), atol=1e-5, rtol=0)
    for b, (y, u) in enumerate(trials):
        assert result.log_evidence[b].sum().item() == pytest.approx(system.exact(y, u)[2], abs=1e-4)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, None])
@pytest.mark.parametrize("objective", ["paper", "heteroscedastic", None])
def test_the_flat_step_is_the_dynamics(objective, nu):
    kernel = gpytorch.kernels.MaternKernel(nu) if nu else gpytorch.kernels.RBFKernel()
    transition = Transition(3, 1, num_inducing=7, structure="second_order", kernel=kernel)
    move_posterior(transition.gp, 0)
    dynamics, z = transition.dynamics(objective), torch.randn(9, 4, generator=torch.Generator().manual_seed(0)).double()
    (mean, variance, penalty), found = dynamics.step(z), FlatStep(dynamics)(z)
    torch.testing.assert_close((found[0], found[1].expand_as(mean)), (mean, variance.sqrt()))
    torch.testing.assert_close(found[2], None if penalty is None else -penalty[:, None])
