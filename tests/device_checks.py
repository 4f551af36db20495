"""Trains, and calls every verb, on a device. Run as `python device_checks.py simulated|cuda`."""

import contextlib
import copy
import sys
import tempfile
import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

import gpssm_torch as gpssm
from gpssm_torch.smoothers import kalman
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.training.lightning.quiet import TRAINER_DEFAULTS

if sys.argv[1] == "cuda":
    DEVICE = torch.device("cuda:0")
    context = contextlib.nullcontext()

    def placement():
        return {"accelerator": "gpu"}

    def synchronisations(job):
        torch.cuda.set_sync_debug_mode("warn")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            job()
        torch.cuda.set_sync_debug_mode("default")
        return sum("synchroniz" in str(warning.message) for warning in caught)

else:
    from simulated_device import DEVICE, Simulation

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    context = Simulation()

    def placement():
        return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, Accelerator())}

    def synchronisations(job):
        before = Simulation.synchronisations
        job()
        return Simulation.synchronisations - before


CPU = torch.device("cpu")
ON_THE_HOST = (".stream", ".online_state", ".record")
ROWS = kalman.FEWEST_PARALLEL_ROWS + 3


def tensors_in(value, path, seen):
    """Every tensor that can be reached from a value, with the way to it."""
    if isinstance(value, torch.Tensor):
        yield path, value
        return
    if id(value) in seen or isinstance(value, type):
        return
    seen[id(value)] = value
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list | tuple | set):
        parts = enumerate(value)
    else:
        parts = getattr(value, "__dict__", {}).items()
    for name, part in parts:
        yield from tensors_in(part, f"{path}.{name}", seen)


def assert_wholly_on(device, value):
    for path, tensor in tensors_in(value, "", {}):
        expected = CPU if any(name in path for name in ON_THE_HOST) else device
        assert tensor.device == expected, f"{path} is on {tensor.device}"


def assert_comes_back(model):
    """Through a file, and through `cpu`."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.pt")
        locations = set()
        torch.load(f"{folder}/model.pt", map_location=lambda storage, location: locations.add(location) or storage)
        assert locations == {"cpu"}
        loaded = gpssm.load(f"{folder}/model.pt")
    assert_wholly_on(CPU, loaded)
    assert_wholly_on(CPU, model.cpu())
    assert loaded.smoother == model.smoother
    return loaded


def verbs(y, inputs=None):
    """Each gives a tensor. `update` comes last, as it changes the model."""
    rows = len(y)
    past_inputs = None if inputs is None else inputs[:rows]
    all_inputs = None if inputs is None else inputs[: 2 * rows]
    draws = {"num_samples": 4, "seed": 0}

    def advance(model):
        state = model.advance(y, past_inputs)
        return model.forecast(state, 2, None if inputs is None else inputs[rows : rows + 2], **draws).mean

    def update(model):
        model.update(y, past_inputs, follow=False)
        return model.state

    return {
        "log_prob": lambda model: model.log_prob(y, past_inputs),
        "smooth": lambda model: model.smooth(y, past_inputs, **draws).observation_mean,
        "filter": lambda model: model.filter(y, past_inputs, **draws).states,
        "forecast": lambda model: model.forecast(y, rows, all_inputs, **draws).quantile(0.5),
        "advance": advance,
        "simulate": lambda model: model.simulate(rows, None, past_inputs, **draws).observations,
        "update": update,
    }


@contextlib.contextmanager
def only_parallel_in_time():
    """Fails if a filter takes more than a few rows one by one."""
    row_by_row = kalman.gaussian_filter
    particles = gpssm.ParticleSmoother.run

    def few_rows(model, start):
        assert max(model.lengths) < kalman.FEWEST_PARALLEL_ROWS
        return row_by_row(model, start)

    kalman.gaussian_filter = few_rows
    gpssm.ParticleSmoother.run = None
    try:
        yield
    finally:
        kalman.gaussian_filter = row_by_row
        gpssm.ParticleSmoother.run = particles


def check_every_verb(model, y, inputs=None, tolerance=0.01):
    """The model goes to the device whole, agrees there with the CPU, and comes back."""
    jobs = verbs(y, inputs)
    if model.likelihood.counts:
        jobs = {"rates": lambda model: model.rates(y, bin_width=0.1, num_samples=2).mean} | jobs
    expected = jobs["log_prob"](model).mean()
    model.to(DEVICE, torch.float32)
    assert_wholly_on(DEVICE, model)
    with only_parallel_in_time():
        results = {name: job(model) for name, job in jobs.items()}
    for name, result in results.items():
        assert result.device == DEVICE and result.dtype == torch.float32 and result.isfinite().all(), name
    torch.testing.assert_close(results["log_prob"].mean().cpu().double(), expected, atol=tolerance, rtol=0)
    assert_wholly_on(DEVICE, model)
    return assert_comes_back(model)


class Watch(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        assert module.learner.last.states.device == DEVICE and module.model.dtype == torch.float32


def train(model, counts, **settings):
    module = gpssm.GPSSMModule(model, max_steps=2, **settings)
    trainer = pl.Trainer(**TRAINER_DEFAULTS | placement(), callbacks=[Watch()])
    trainer.fit(module, datamodule=gpssm.GPSSMDataModule(counts))
    assert module.model.record["recoveries"] == 0
    assert module.model.record["smoother"]["name"] == settings.get("smoother", "parallel")
    assert_wholly_on(CPU, module.model.cpu())
    return module.model


def check_waiting(model, counts):
    """Nothing waits for the device in each row."""
    assert synchronisations(lambda: torch.ones(1).to(DEVICE).item()) >= 1
    x = torch.zeros(4, 2)
    following = model.transition(x).mean
    model.to(DEVICE, torch.float32)
    x = x.to(DEVICE)
    torch.testing.assert_close(model.transition(x).mean.cpu(), following)
    assert synchronisations(lambda: model.transition(x).mean) == 0

    series = model.series([counts[:8], counts[:5]], None)
    batch = model.batch(series, series.whole())
    frozen = auxiliary_model(model.transition, model.likelihood, batch, model.dtype, "paper")
    for smoother in (gpssm.ParticleSmoother(16), gpssm.KalmanSmoother(), gpssm.ParallelSmoother(2)):
        assert synchronisations(lambda smoother=smoother: smoother.run(frozen, 2, 0)) == 0, smoother

    for smoother in (gpssm.ParticleSmoother(16), gpssm.KalmanSmoother()):
        model.smoother = smoother
        assert model.smoother is smoother
        for name in verbs(counts):
            short, long = (synchronisations(lambda n=n, name=name: verbs(counts[:n])[name](model)) for n in (4, 7))
            assert short == long, f"{name}: {short} synchronisations for 4 rows, and {long} for 7"

    model.cpu()
    short, long = (synchronisations(lambda n=n: train(model, counts[:n], members=1)) for n in (11, 15))
    assert short == long, f"training: {short} synchronisations for 11 rows, and {long} for 15"


def check_default_device(y, inputs, refined):
    """`fit` and `load` still give a model on the CPU, and the verbs follow the model."""
    with torch.device(DEVICE):
        kernel = gpytorch.kernels.RBFKernel()
        priors = {"process_noise": torch.distributions.LogNormal(torch.zeros(2), 1.0)}
        modules = {"kernel": kernel, "likelihood": gpssm.LinearLikelihood(2, 1, 1)}
        model = fit(torch.tensor(y), inputs, state_dim=2, delay=0, priors=priors, refine=False, **modules)
        assert_wholly_on(CPU, model)
        for name, job in verbs(y[:4], inputs).items():
            assert job(model).device == CPU, name
        model.transition([0.0, 0.0], [0.0]).sample()
        refined.transition.sample_functions(2)([[0.0] * refined.transition.state_dim], [[0.0]])
        model.transition.sample_prior(2, inputs[:2])
        model.forecast(y[:4], 2, inputs[:6]).to_frame()
        model.summary()
        model = assert_comes_back(model)
        assert model.to(DEVICE).log_prob(y[:4], inputs[:4]).device == DEVICE
        assert_wholly_on(
            DEVICE, gpssm.GPSSM(gpssm.Transition(2), gpssm.LinearLikelihood(2, 3, family="poisson", history=2))
        )
        assert torch.zeros(1).device == DEVICE


def fit(*data, **settings):
    return gpssm.fit(*data, **{"num_inducing": 4, "max_steps": 2, "progress": False} | settings)


y, _, u = gpssm.systems.spring(2 * ROWS)
y = y - y.min() + 1
recording = gpssm.systems.population(200, units=12, state_dim=2)
counts = recording.outputs
counts[3, 1] = np.nan
with_behaviour = np.hstack([counts, recording.states[:, :1] + np.random.default_rng(0).normal(size=(200, 1))])
frame = pd.DataFrame(counts, columns=list("abcdefghijkl"))
days = [frame.iloc[:100, :6], frame.iloc[100:, 6:]]

plant = fit(y, u, state_dim=2, delay=1, transform=0.5, members=2)
sessions = fit(days, state_dim=2, likelihood="poisson", members=1)
log_linear = fit(counts[:, :5], state_dim=2, likelihood="poisson", history=3, members=1)
assert plant.others and plant.calibrations and plant.likelihood.warp
with context:
    check_default_device(y, u, plant)
    check_every_verb(plant, y[:ROWS], u)

    families = ["poisson"] * 12 + ["gaussian"]
    short_trials = with_behaviour.reshape(50, 4, -1)
    population = train(None, short_trials, state_dim=2, likelihood=families, num_inducing=4, members=2).double()
    assert population.others and population.likelihood.readout
    check_every_verb(population, with_behaviour[:ROWS], tolerance=0.05)
    loaded = check_every_verb(copy.deepcopy(sessions), days[1][:ROWS], tolerance=0.05)
    assert loaded.smoother == gpssm.ParticleSmoother(512) and loaded.to(DEVICE).smoother == gpssm.KalmanSmoother()
    train(sessions, [day[:8] for day in days], members=1)
    trials = [counts[:12, :5], counts[:7, :5]]
    asked = train(log_linear, trials, smoother="particle", num_particles=16, segment_length=6, buffer=2, members=1)
    assert isinstance(assert_comes_back(asked).to(DEVICE).smoother, gpssm.ParticleSmoother)
    check_waiting(log_linear, counts[:, :5])
print("passed")
