"""Checks that a GPU agrees with the CPU in training and in every verb, on simulated data, and prints both times.

The CPU's side is in float64. The device's sweeps are in the precision that `--precision` gives, with TF32 allowed and
autocast on around them, which must make no difference.
"""

import argparse
import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from common import table, timed
from torch import Tensor

import gpssm_torch as gpssm

SAMPLES = 1000  # two means of so many differ by 0.04 deviations, on average, through chance alone
SAMPLE_TOLERANCE = 0.1  # of a standard deviation
DENSITY_TOLERANCE = 0.02  # of what the order of the rows is worth to the model
TRAINING_TOLERANCE = 0.1  # likewise. Two fits draw other numbers, and their smoothers differ
HORIZON = 5


class Case(NamedTuple):
    name: str
    training: tuple[Any, Any]  # y and inputs
    test_y: Any  # one trial
    test_inputs: Any
    settings: dict[str, Any]


class Row(NamedTuple):
    job: str
    cpu_seconds: float
    device_seconds: float
    difference: float
    tolerance: float


def plant(options: argparse.Namespace) -> Case:
    y, _, u = gpssm.systems.spring(options.rows + options.bins)
    rows = options.rows
    return Case("Plant", (y[:rows], u[:rows]), y[rows:], u[rows:], {"state_dim": 2})


def population(options: argparse.Namespace) -> Case:
    """Spikes, and two channels of behaviour that follow the state."""
    recording = gpssm.systems.population((options.trials + 1) * options.bins, units=options.units)
    behaviour = recording.states[:, :2] + np.random.default_rng(0).normal(0, 0.3, (len(recording.states), 2))
    trials = np.hstack([recording.outputs, behaviour]).reshape(options.trials + 1, options.bins, -1)
    families = ["poisson"] * options.units + ["gaussian"] * 2
    return Case(
        "Population", (trials[1:], None), trials[0], None, {"state_dim": options.states, "likelihood": families}
    )


def sessions(options: argparse.Namespace) -> Case:
    """Two days, with other units and other trials."""
    counts = gpssm.systems.population((options.trials + 1) * options.bins, units=2 * options.units).outputs
    trials = []
    for number, trial in enumerate(counts.reshape(options.trials + 1, options.bins, -1)):
        day = number % 2
        units = range(day * options.units, (day + 1) * options.units)
        trials.append(pd.DataFrame(trial[:, units], columns=[f"unit {unit}" for unit in units]))
    return Case("Sessions", (trials[1:], None), trials[0], None, {"state_dim": options.states, "likelihood": "poisson"})


CASES = {"plant": plant, "population": population, "sessions": sessions}


class Device(pl.Callback):
    """Where, and in what precision, the device's side runs. As a callback, it holds the training loop to both."""

    def __init__(self, name: str, dtype: torch.dtype) -> None:
        self.device = torch.device(name)
        self.dtype = dtype
        self.is_rehearsal = self.device.type == "cpu"

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self.is_rehearsal:  # the CPU would train in float64
            module.model.to(self.dtype)

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self.require(module.learner.model.marker)

    def require(self, tensor: Tensor) -> None:
        if tensor.dtype != self.dtype or tensor.device.type != self.device.type:
            raise SystemExit(f"Expected {self.dtype} on {self.device}, and found {tensor.dtype} on {tensor.device}.")

    def fit(self, case: Case, **settings: Any) -> gpssm.GPSSM:
        trainer: dict[str, Any] = {"callbacks": [self]}
        if self.is_rehearsal:
            settings["smoother"] = "parallel"
        else:
            trainer |= {"accelerator": "gpu", "precision": f"{torch.finfo(self.dtype).bits}-true"}
        with self._reduced_precision():
            return gpssm.fit(*case.training, trainer=trainer, **settings)

    def run(self, job: Callable[[gpssm.GPSSM], Tensor], model: gpssm.GPSSM) -> Tensor:
        """The result, on the CPU. To bring it there waits for the device, so that the job can be timed."""
        with self._reduced_precision(), ExitStack() as stack:
            if self.is_rehearsal:  # the package then takes the paths that it would on a GPU
                stack.enter_context(mock.patch.object(Tensor, "is_cpu", False))
            result = job(model)
        self.require(result)
        return result.cpu().double()

    @contextmanager
    def _reduced_precision(self) -> Iterator[None]:
        torch.set_float32_matmul_precision("high")
        try:
            with torch.autocast(self.device.type, torch.bfloat16):
                yield
        finally:
            torch.set_float32_matmul_precision("highest")


def sampling_verbs(case: Case, counts: bool) -> dict[str, Callable[[gpssm.GPSSM], Tensor]]:
    """Each gives samples (S, T, ·)."""
    y = case.test_y
    inputs = case.test_inputs
    past = y[:-HORIZON]
    past_inputs = None if inputs is None else inputs[:-HORIZON]
    future_inputs = None if inputs is None else inputs[-HORIZON:]
    draws = {"num_samples": SAMPLES, "seed": 0}

    def advance(model: gpssm.GPSSM) -> Tensor:
        return model.forecast(model.advance(past, past_inputs), HORIZON, future_inputs, **draws).samples

    verbs = {
        "smooth": lambda model: model.smooth(y, inputs, **draws).states,
        "filter": lambda model: model.filter(y, inputs, **draws).states,
        "forecast": lambda model: model.forecast(past, HORIZON, inputs, **draws).samples,
        "advance": advance,
        "simulate": lambda model: model.simulate(HORIZON, None, future_inputs, **draws).observations,
    }
    if counts:
        verbs["rates"] = lambda model: model.rates(y, inputs, bin_width=0.02, **draws).samples
    return verbs


def sample_difference(first: Tensor, second: Tensor) -> float:
    """The mean gap between two sets' means, or if it is larger, between their deviations. It is in deviations."""
    mean_gap = (first.mean(0) - second.mean(0)).abs().mean()
    deviation_gap = (first.std(0) - second.std(0)).abs().mean()
    return float(torch.maximum(mean_gap, deviation_gap) / first.std(0).mean())


def compare(case: Case, device: Device, steps: int) -> Iterator[Row]:
    settings = case.settings | {"max_steps": steps, "progress": False}
    model, cpu_seconds = timed(gpssm.fit, *case.training, **settings)
    trained_there, device_seconds = timed(device.fit, case, **settings)

    def log_prob(model: gpssm.GPSSM) -> Tensor:
        return model.log_prob(case.test_y, case.test_inputs).mean()

    def update(model: gpssm.GPSSM) -> Tensor:
        model.update(case.test_y, case.test_inputs, new_sequence=True)
        return log_prob(model)

    order = np.random.default_rng(0).permutation(len(case.test_y))
    shuffled = case.test_y.take(order, axis=0)
    if isinstance(shuffled, pd.DataFrame):
        shuffled = shuffled.reset_index(drop=True)
    worth_of_order = log_prob(model) - model.log_prob(shuffled, case.test_inputs).mean()

    def density_difference(first: Tensor, second: Tensor) -> float:
        return float(((first - second) / worth_of_order).abs())

    difference = density_difference(log_prob(model), log_prob(trained_there))
    yield Row("fit", cpu_seconds, device_seconds, difference, TRAINING_TOLERANCE)

    moved = copy.deepcopy(model).to(device.device, device.dtype)

    def row(name: str, job: Callable[[gpssm.GPSSM], Tensor], measure: Callable[..., float], tolerance: float) -> Row:
        expected, cpu_seconds = timed(job, model)
        on_device, device_seconds = timed(device.run, job, moved)
        return Row(name, cpu_seconds, device_seconds, measure(expected, on_device), tolerance)

    yield row("log_prob", log_prob, density_difference, DENSITY_TOLERANCE)
    for name, verb in sampling_verbs(case, model.likelihood.counts).items():
        yield row(name, verb, sample_difference, SAMPLE_TOLERANCE)
    yield row("update", update, density_difference, DENSITY_TOLERANCE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu rehearses the code that a GPU would run")
    parser.add_argument("--precision", type=int, choices=(32, 64), default=32, help="of the device's sweeps")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    sizes = {"units": 200, "trials": 200, "bins": 100, "states": 8, "rows": 2000, "steps": 40}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error("PyTorch sees no CUDA device.")
    device = Device(options.device, torch.float32 if options.precision == 32 else torch.float64)

    failures = []

    def cells() -> Iterator[list[str]]:
        for case in (CASES[name](options) for name in options.only):
            for row in compare(case, device, options.steps):
                if not row.difference < row.tolerance:
                    failures.append(f"{case.name.lower()} {row.job}")
                times = [f"{row.cpu_seconds:.2f}", f"{row.device_seconds:.2f}"]
                yield [case.name, f"`{row.job}`", *times, f"{row.difference:.1%}", f"{row.tolerance:.0%}"]

    there = f"The device's code on {options.device}, float{options.precision} (s)"
    table(["Data", "Job", "CPU, float64 (s)", there, "Difference", "Allowed"], cells())
    print("\nThe first times include compiling the CPU's kernels, and starting the device.")
    if not device.is_rehearsal:
        print(f"{torch.cuda.get_device_name()}: {torch.cuda.max_memory_allocated() / 2**30:.2f} GiB at the peak")
    print(f"They DISAGREE in: {', '.join(failures)}." if failures else "They agree.")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
