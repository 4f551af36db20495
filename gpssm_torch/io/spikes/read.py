"""`read_spikes`: sorted spikes from the field's file formats and objects."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpssm_torch.io.spikes.events import read_events
from gpssm_torch.io.spikes.matlab import read_matlab
from gpssm_torch.io.spikes.objects import read_nwb, read_objects
from gpssm_torch.io.spikes.sorters import klusters_file, read_klusters, read_phy
from gpssm_torch.io.spikes.trains import UNSORTED, SpikeTrains
from gpssm_torch.io.tables import read_table, reading
from gpssm_torch.runtime.checks import given, warn_unused


def _read_file(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    folder = path.parent if path.name in ("params.py", "spike_times.npy") else path
    if path.is_dir() and not (path / "spike_times.npy").exists() and not any(map(klusters_file, os.listdir(path))):
        files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in (".nwb", ".mat", ".npz")]
        if len(files) != 1:
            raise ValueError(
                f"{path} is not a Phy or Klusters folder, and holds {len(files)} NWB, MAT or npz files. Name one file."
            )
        path = files[0]
    warn_unused(
        given(variable=variable) * (path.suffix.lower() not in (".mat", ".npz")),
        f"{path.name} is not a MAT or npz file",
    )
    warn_unused(given(sample_rate=rate) * (path.suffix.lower() == ".nwb"), "NWB stores seconds")
    klusters = path.is_dir() or path.suffix == ".xml" or klusters_file(path.name)
    if path.suffix.lower() not in (".nwb", ".mat", ".npz") and not klusters and not folder.is_dir():
        frame = read_table(path, empty_rows="skip")
        with reading(path):
            return read_events(frame, rate)
    with reading(path):
        if (folder / "spike_times.npy").exists():
            return read_phy(folder, rate)
        if klusters:
            return read_klusters(path, rate)
        return read_nwb(path) if path.suffix.lower() == ".nwb" else read_matlab(path, rate, variable)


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
        quality = [label for label in trains.quality if label not in UNSORTED]
        quality = quality or [label for label in trains.quality if label != "noise"]  # nobody has sorted them
        if quality and (left := len(trains) - len(quality)):
            labels = " or ".join(sorted(set(trains.quality) - set(quality)))
            warnings.warn(
                f"{left} of {len(trains)} units are labelled {labels}, and are left out. Choose with quality.",
                stacklevel=2,
            )
    return trains.select(units, quality)
