"""Tiny simulated systems with any combination of features, and their fits, for `test_features.py`.

    x[t + 1] = LEVEL + DECAY (x[t] − LEVEL) + INPUT_GAIN u[t] + noise
    signal[t] = x[t] + SEASON[t mod PERIOD]

The output is the signal plus noise, or a Poisson count with the signal as its log rate. So the same margins serve
both, once `Case.as_signal` has taken the logarithm of counts.
"""

import copy
import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from helpers import fit
from torch.distributions import LogNormal, Normal

import gpssm_torch as gpssm

LEVEL = 3.5  # as a log rate, some 33 counts in a row
DECAY = 0.8
INPUT_GAIN = 0.25
PROCESS_STD = 0.2
SENSOR_STD = 0.1
SEASON = np.array([0.6, 0.2, -0.7, -0.1])  # neighbouring rows are uncorrelated, so no decay can imitate it
PERIOD = len(SEASON)
GAP_CYCLE = 12
GAP_ROWS = (3, 8, 9)  # of every cycle. They never end a record

# What the user claims is far from the truth, so that data alone cannot produce it.
GUESSED_DECAY = 0.1
PRIOR_DECAY = 0.5
PRIOR_OUTPUTSCALE = 0.06
PRIOR_SENSOR_VARIANCE = 4 * SENSOR_STD**2

HORIZON = 2 * PERIOD
NUM_INDUCING = 5


class Decay(torch.nn.Module):
    """The true equation, with a wrong guess of its one unknown."""

    def __init__(self):
        super().__init__()
        self.decay = torch.nn.Parameter(torch.tensor(GUESSED_DECAY))
        self.register_buffer("level", torch.tensor(LEVEL))

    def forward(self, x, u=0.0):
        return self.level + self.decay * (x - self.level) + INPUT_GAIN * u


@dataclass(frozen=True)
class Trial:
    """T rows, and the inputs of HORIZON rows more."""

    y: np.ndarray  # (T, 1)
    signal: np.ndarray  # (T, 1)
    inputs: np.ndarray | None  # (T, 1)
    future_inputs: np.ndarray | None  # (HORIZON, 1)

    @property
    def all_inputs(self):
        if self.inputs is None:
            return None
        return np.concatenate([self.inputs, self.future_inputs])

    def rows(self, start, stop=None):
        """A part of the trial. Its `future_inputs` still follow the whole."""
        inputs = None if self.inputs is None else self.inputs[start:stop]
        return Trial(self.y[start:stop], self.signal[start:stop], inputs, self.future_inputs)


def simulate_trial(features, length, seed):
    rng = np.random.default_rng(seed)
    shocks = PROCESS_STD * rng.standard_normal((length, 1))
    inputs = rng.standard_normal((length + HORIZON, 1))
    if "inputs" in features:
        shocks[1:] += INPUT_GAIN * inputs[: length - 1]

    signal = LEVEL + shocks
    for t in range(1, length):
        signal[t] += DECAY * (signal[t - 1] - LEVEL)
    if "seasons" in features:
        signal += np.resize(SEASON, (length, 1))

    if "counts" in features:
        y = rng.poisson(np.exp(signal)).astype(float)
    else:
        y = signal + SENSOR_STD * rng.standard_normal(signal.shape)
    if "gaps" in features:
        y[np.isin(np.arange(length) % GAP_CYCLE, GAP_ROWS)] = np.nan

    if "inputs" in features:
        return Trial(y, signal, inputs[:length], inputs[length:])
    return Trial(y, signal, None, None)


def simulate_trials(features, length, seed):
    """One trial of `length` rows, or with the feature "trials", two unequal ones that share those rows."""
    if "trials" not in features:
        return [simulate_trial(features, length, seed)]
    first_length = length // 2 + PERIOD
    return [simulate_trial(features, first_length, seed), simulate_trial(features, length - first_length, seed + 100)]


def argument(trials, field):
    """A field of the trials as a user passes it: None, one array, or a list of them."""
    values = [getattr(trial, field) for trial in trials]
    if len(values) == 1 or values[0] is None:
        return values[0]
    return values


def fixed_values(features):
    """The state matrix is left alone where physics replaces it, a season enlarges it, or it has a prior."""
    values = {}
    if "counts" not in features:
        values["observation_noise"] = SENSOR_STD**2
    if not {"physics", "seasons", "priors"} & set(features):
        values["state_matrix"] = DECAY
    return values


def tight_priors(features):
    if "physics" in features:  # under a tight prior on a noise, its start takes longer than any five other fits
        return {"outputscale": LogNormal(np.log(PRIOR_OUTPUTSCALE), 0.05)}
    priors = {}
    if not {"counts", "fixed"} & set(features):
        priors["observation_noise"] = LogNormal(np.log(PRIOR_SENSOR_VARIANCE), 0.05)
    if "seasons" not in features:
        priors["state_matrix"] = Normal(PRIOR_DECAY, 0.002)
    return priors


def structure_settings(features):
    """What a first fit is told, and a fit with `model=` must take from that model."""
    settings = {"state_dim": 1, "num_inducing": NUM_INDUCING}
    if "inputs" in features:
        settings["delay"] = 0
    if "seasons" in features:
        settings["period"] = PERIOD
    if "counts" in features:
        settings["likelihood"] = "poisson"
    if "physics" in features:
        settings["physics"] = Decay()
    if "kernel" in features:
        settings["kernel"] = RBFKernel()
    return settings


class Case:
    """One fit, and fresh data from its system. Checks share it, and so must not change it."""

    def __init__(self, features):
        self.features = features
        num_rows = 64 if "physics" in features else 96  # physics runs on the slower PyTorch path
        self.training = simulate_trials(features, num_rows, seed=3 if "model" in features else 0)
        self.held_out = simulate_trials(features, 60, seed=1)

        if "model" in features:
            self.given = earlier_model(features)
            self.given_before = copy.deepcopy(self.given)
            self.settings = {"model": self.given}
        else:
            self.settings = structure_settings(features)
        if "fixed" in features:
            self.settings["fixed"] = fixed_values(features)
        if "priors" in features:
            self.settings["priors"] = tight_priors(features)
        max_steps = 20 if "priors" in features else 12  # Adam has to carry the noise all the way to its prior
        y = argument(self.training, "y")
        self.model = fit(y, argument(self.training, "inputs"), max_steps=max_steps, members=3, **self.settings)

    def as_signal(self, values):
        """Outputs, or their means, on the scale of the signal."""
        values = np.asarray(values)
        if "counts" in self.features:
            return np.log(values + 0.5)
        return values

    def by_trial(self, result):
        """The held-out trials, each with its part of a verb's `result`."""
        results = result if "trials" in self.features else [result]
        return zip(self.held_out, results, strict=True)

    def on_held_out(self, verb, **options):
        return verb(argument(self.held_out, "y"), argument(self.held_out, "inputs"), seed=0, **options)

    def forecast_of(self, model):
        y = argument(self.held_out, "y")
        return model.forecast(y, HORIZON, argument(self.held_out, "all_inputs"), num_samples=400, seed=0)

    @functools.cached_property
    def forecast(self):
        return self.forecast_of(self.model)

    @functools.cached_property
    def smoothed(self):
        return self.on_held_out(self.model.smooth, num_samples=20)

    @functools.cached_property
    def log_prob(self):
        return self.on_held_out(self.model.log_prob)

    @functools.cached_property
    def simulation(self):
        """20 paths of 40 rows."""
        inputs = simulate_trial(self.features, 40, seed=2).inputs
        return self.model.simulate(40, inputs=inputs, num_samples=20, seed=0)

    @functools.cached_property
    def updated(self):
        """A copy that has streamed over 100 rows, after which `update` revises the noises and the linear part."""
        model = copy.deepcopy(self.model)
        trials = simulate_trials(self.features, 108, seed=4)
        model.update(argument(trials, "y"), argument(trials, "inputs"), new_sequence=True)
        return model

    @functools.cached_property
    def loaded(self):
        modules = {"physics": Decay()} if "physics" in self.features else {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.pt"
            self.model.save(path)
            return gpssm.load(path, **modules)


def earlier_model(features):
    """What `model=` is given: a fit to other rows, which leaves `fixed`, priors and physics still to take effect."""
    earlier_features = tuple(feature for feature in features if feature not in ("model", "fixed", "priors"))
    model = copy.deepcopy(fitted(earlier_features).model)
    if "physics" in features:
        model.physics.decay.data.fill_(GUESSED_DECAY)
    return model


@functools.cache
def fitted(features):
    return Case(features)
