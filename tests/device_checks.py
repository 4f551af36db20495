"""Trains on counts and calls every verb on a device. Run as `python device_checks.py simulated|cuda`."""

import contextlib
import sys
import tempfile
import warnings

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

import gpssm_torch as gpssm
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.training.lightning.quiet import TRAINER_DEFAULTS

if sys.argv[1] == "cuda":
    DEVICE, context = torch.device("cuda:0"), contextlib.nullcontext()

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


class Watch(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        assert module.learner.last.states.device == DEVICE and module.model.dtype == torch.float32


def train(model, counts, **settings):
    module = gpssm.GPSSMModule(model, max_steps=3, **settings)
    pl.Trainer(**TRAINER_DEFAULTS | placement(), callbacks=[Watch()]).fit(
        module, datamodule=gpssm.GPSSMDataModule(counts)
    )
    assert module.model.record["recoveries"] == 0 and not module.model.stream.points.is_cuda
    assert module.model.record["smoother"]["name"] == settings.get("smoother", "parallel")


def verbs(y):
    return {
        "log_prob": lambda m: m.log_prob([y, y[:-3]])[0],
        "smooth": lambda m: m.smooth(y, num_samples=3).observation_mean,
        "filter": lambda m: m.filter(y, num_samples=3).states,
        "forecast": lambda m: m.forecast(y, len(y), num_samples=3).quantile(0.5),
        "simulate": lambda m: m.simulate(len(y), [0.0, 0.0], num_samples=3).observations,
        "update": lambda m: m.update(y, follow=False) or m.state,
    }


counts = gpssm.systems.population(200, units=5, state_dim=2).outputs
counts[3, 1] = np.nan
model = gpssm.fit(counts, state_dim=2, likelihood="poisson", history=3, num_inducing=6, max_steps=4, progress=False)
expected, x = model.log_prob(counts[:12], num_particles=20_000), torch.zeros(4, 2)
y, _, u = gpssm.systems.spring(40)
plant = gpssm.fit(y, u, state_dim=2, delay=1, num_inducing=4, max_steps=2, progress=False)
on_cpu = plant.forecast(y[:6], 4, u[:10], seed=0).mean
with context:
    assert plant.others
    plant.to(DEVICE)
    torch.testing.assert_close(plant.forecast(y[:6], 4, u[:10], seed=0).mean.cpu(), on_cpu, atol=0.1, rtol=0)
    plant.update(y[:3], u[:3], new_sequence=True)
    assert synchronisations(lambda: torch.ones(1).to(DEVICE).item()) >= 1
    train(model, [counts[:12], counts[:7]], smoother="particle", num_particles=16, segment_length=6, buffer=2)
    model.stream, following = None, model.transition(x).mean
    model.to(DEVICE, torch.float32)
    torch.testing.assert_close(model.log_prob(counts[:12]).cpu().double(), expected, atol=0.15, rtol=0)
    torch.testing.assert_close(model.transition(x.to(DEVICE)).mean.cpu(), following)
    on_device, series = x.to(DEVICE), model.series([counts[:8], counts[:5]], None)
    assert synchronisations(lambda: model.transition(on_device).mean) == 0
    frozen = auxiliary_model(
        model.transition, model.likelihood, model.batch(series, series.whole()), model.dtype, "paper"
    )
    for smoother in (gpssm.ParticleSmoother(16), gpssm.KalmanSmoother(), gpssm.ParallelSmoother(2)):
        assert synchronisations(lambda smoother=smoother: smoother.run(frozen, 2, 0)) == 0, smoother
    for smoother in (gpssm.ParticleSmoother(16), gpssm.KalmanSmoother()):
        model.smoother = smoother
        for name, verb in verbs(counts[:8]).items():
            result = verb(model)
            assert result.device == DEVICE and result.dtype == torch.float32 and result.isfinite().all(), name
            short, long = (synchronisations(lambda n=n, name=name: verbs(counts[:n])[name](model)) for n in (8, 14))
            assert short == long, f"{name}: {short} synchronisations for 8 rows, and {long} for 14"
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.pt")
        assert gpssm.load(f"{folder}/model.pt").device.type == "cpu"
    model.cpu().smoother = gpssm.KalmanSmoother()
    short, long = (synchronisations(lambda n=n: train(model, counts[:n])) for n in (12, 20))
    assert short == long, f"training: {short} synchronisations for 12 rows, and {long} for 20"
print("passed")
