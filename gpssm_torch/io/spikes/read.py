"""`read_spikes`: sorted spikes from the field's file formats and objects."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpssm_torch.io.spikes.events import read_events
from gpssm_torch.io.spikes.folder_tables import with_folder_tables
from gpssm_torch.io.spikes.klusters import parse_klusters_name, read_klusters
from gpssm_torch.io.spikes.matlab import read_matlab
from gpssm_torch.io.spikes.nwb import read_nwb
from gpssm_torch.io.spikes.objects import read_objects
from gpssm_torch.io.spikes.phy import PARAMETERS_FILE, TIMES_FILE, is_phy_folder, read_phy
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.tables import read_table, reading
from gpssm_torch.runtime.checks import given, warn_unused

VARIABLE_SUFFIXES = (".mat", ".npz")
RECORDING_SUFFIXES = (".nwb", *VARIABLE_SUFFIXES)  # of the formats in which one file is a whole recording


def read_spikes(
    source: Any,
    *,
    units: Sequence[int | str] | int | str | None = None,
    quality: Sequence[str] | str | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
) -> SpikeTrains:
    """Open sorted spikes. `.bin(width, start, stop)` then gives counts of shape (T, units).

    Args:
        source: A Klusters or Phy folder, an NWB, MAT or npz file, a table with a row for each spike, lists or a
            dict of spike times in seconds, or an object of Neo, pynapple, PyNWB or SpikeInterface.
        units: The ids to keep, in order. A Klusters id is "shank:cluster".
        quality: The labels to keep. With neither this nor `units`, "noise" is left out, and so is "unsorted"
            if there are sorted units.
        sample_rate: In Hz, for times that are stored in samples, or the bins in a second of stored counts. It
            overrides the file's, and is never guessed.
        variable: The variable of a MAT file that has several.
    """
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise ValueError(f"sample_rate must be a positive number of Hz, got {sample_rate}.")
    if isinstance(source, str | os.PathLike):
        trains = _read_file(Path(source).expanduser(), sample_rate, variable)
    else:
        warn_unused(given(variable=variable), "the source is not a MAT file")
        trains = read_objects(source, sample_rate)
    if units is None and quality is None:
        quality = _default_quality(trains.quality)
    return trains.select(units, quality)


def _default_quality(labels: list[str]) -> list[str]:
    """The labels of the units that are kept when the user chooses none, with a warning if others are left out."""
    kept = [label for label in labels if label not in ("noise", "unsorted")]
    if not kept:  # nobody has sorted them
        kept = [label for label in labels if label != "noise"]
    num_left_out = len(labels) - len(kept)
    if kept and num_left_out:
        left_out = " or ".join(sorted(set(labels) - set(kept)))
        warnings.warn(
            f"{num_left_out} of {len(labels)} units are labelled {left_out}, and are left out. Choose with quality.",
            stacklevel=3,
        )
    return kept


def _read_file(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    if path.is_dir() and not _is_sorter_folder(path):
        path = _only_recording_in(path)
    suffix = path.suffix.lower()
    if suffix not in VARIABLE_SUFFIXES:
        warn_unused(given(variable=variable), f"{path.name} is not a MAT or npz file")
    if suffix == ".nwb":
        warn_unused(given(sample_rate=rate), "NWB stores seconds")

    names_phy_file = path.name in (PARAMETERS_FILE, TIMES_FILE)
    phy_folder = path.parent if names_phy_file else path
    with reading(path):
        if is_phy_folder(phy_folder):
            return with_folder_tables(read_phy(phy_folder, rate), phy_folder)
        if path.is_dir() or path.suffix == ".xml" or parse_klusters_name(path.name):
            return with_folder_tables(read_klusters(path, rate), path if path.is_dir() else path.parent)
        if suffix == ".nwb":
            return read_nwb(path)
        if suffix in VARIABLE_SUFFIXES:
            return read_matlab(path, rate, variable)
        if names_phy_file:
            raise ValueError(f"it has no {TIMES_FILE} beside it, which holds the spike times.")
    frame = read_table(path, empty_rows="skip")  # this puts the file's name on its own errors
    with reading(path):
        return read_events(frame, rate)


def _is_sorter_folder(folder: Path) -> bool:
    return is_phy_folder(folder) or any(map(parse_klusters_name, os.listdir(folder)))


def _only_recording_in(folder: Path) -> Path:
    files = [file for file in folder.iterdir() if file.suffix.lower() in RECORDING_SUFFIXES]
    if len(files) != 1:
        raise ValueError(
            f"{folder} is not a Phy or Klusters folder, and holds {len(files)} NWB, MAT or npz files. Name one file."
        )
    return files[0]
