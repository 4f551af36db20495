"""A small experiment with a known answer, and its files."""

import datetime
from typing import NamedTuple

import numpy as np

WIDTH = 0.05
NUM_BINS = 20  # in a trial
CAMERA_RATE = 100.0


class Experiment(NamedTuple):
    spikes: list[np.ndarray]
    starts: np.ndarray
    sides: list[str]
    camera_times: np.ndarray
    hand: np.ndarray  # (N, 2)


def experiment(num_trials=12, num_units=10, seed=0):
    """Reaches to two sides, one every 2 s from 10 s on. The units are tuned to the hand."""
    rng = np.random.default_rng(seed)
    starts = 10.0 + 2 * np.arange(num_trials)
    sides = ["left", "right"] * (num_trials // 2)
    times = 10 + (np.arange(2 * num_trials * CAMERA_RATE) + 0.5) / CAMERA_RATE
    phase = np.pi * ((times - 10) % 2).clip(0, 1)
    sign = np.where((times - 10) // 2 % 2, 1, -1)
    hand = np.c_[sign * np.sin(phase), np.cos(phase)]
    angles = 2 * np.pi * np.arange(num_units) / num_units + seed
    counts = rng.poisson(0.3 * np.exp(1.2 * hand @ [np.cos(angles), np.sin(angles)]))
    return Experiment([times.repeat(unit) for unit in counts.T], starts, sides, times, hand)


def nwb_file(data, with_hand=True):
    """With the unit ids 100, 101 and so on."""
    import pynwb

    content = pynwb.NWBFile("reaches", "id", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    for unit, times in enumerate(data.spikes):
        content.add_unit(spike_times=times, id=100 + unit)
    content.add_trial_column("side", "of the target")
    content.add_trial_column("reward", "in microlitres")
    for trial, (start, side) in enumerate(zip(data.starts, data.sides, strict=True)):
        content.add_trial(start, start + NUM_BINS * WIDTH, side=side, reward=float(trial % 3))
    module = content.create_processing_module("behavior", "tracking")
    if with_hand:
        position = pynwb.behavior.Position()
        position.create_spatial_series("hand", data.hand, "the start", timestamps=data.camera_times, unit="cm")
        module.add(position)
    return content


def write_nwb(path, content):
    import pynwb

    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(content)
    return path
