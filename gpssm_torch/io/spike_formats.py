"""`read_spikes`: sorted spikes from the field's file formats and objects."""

import ast
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from gpssm_torch.io.spikes import UNSORTED, SpikeTrains
from gpssm_torch.io.tables import read_mat, read_table, reading
from gpssm_torch.io.text import decode
from gpssm_torch.runtime.checks import given, import_extra, warn_unused

UNLABELLED = "unlabelled"
_KLUSTERS = re.compile(r"(.+)\.(?:res|clu)\.(\d+)")
_TIME_FIELDS = ("times", "time", "spike_times", "spiketimes")


def _seconds(times: Any, rate: float) -> np.ndarray:
    times = np.asarray(times)
    if times.dtype.kind not in "iuf" or times.squeeze().ndim > 1:
        raise ValueError("each unit's spike times must be a vector of numbers.")
    # A float32 time stands for the decimal that it prints as, which matters on a bin's edge.
    times = (times.astype(str) if times.dtype == np.float32 else times).astype(float).ravel()
    if not np.isfinite(times).all():
        raise ValueError(f"spike {np.isfinite(times).argmin()} of a unit has a time that is missing or infinite.")
    return np.sort(times / rate)


def _trains(
    times: Sequence[Any], rate: float | None, units: Any = None, quality: Sequence[str] | None = None
) -> SpikeTrains:
    ids = [
        u if isinstance(u, str) else int(u) if float(u).is_integer() else str(u)
        for u in (range(len(times)) if units is None else units)
    ]
    return SpikeTrains([_seconds(t, rate or 1.0) for t in times], ids, list(quality or [UNLABELLED] * len(times)))


def _grouped(times: np.ndarray, labels: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    if len(times) != len(labels):
        raise ValueError(f"it has {len(times)} spike times and {len(labels)} cluster labels.")
    units, codes = np.unique(labels, return_inverse=True)
    return np.split(times[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])[: len(units)], units


def _known_rate(given: float | None, stated: Any, source: str) -> float:
    if given is None and (stated is None or not float(stated) > 0):
        raise ValueError(f"its times are in samples, and {source} gives no sample rate. Set sample_rate, in Hz.")
    return given or float(stated)


def _require_seconds(trains: list[Any], rate: float | None) -> None:
    times = np.concatenate([np.ravel(train) for train in trains])
    if rate is None and len(times) and (times == np.round(times)).all():
        raise ValueError(
            "its times are all whole numbers, so they may be samples. "
            "Set sample_rate in Hz: 1 for seconds, 1000 for ms."
        )


def _integers(path: Path) -> np.ndarray:
    return np.array(decode(path.read_bytes(), None).split(), dtype=np.int64)


def _read_klusters(path: Path, rate: float | None) -> SpikeTrains:
    folder, named = (path, None) if path.is_dir() else (path.parent, _KLUSTERS.fullmatch(path.name))
    shanks = {(m[1], int(m[2])) for m in map(_KLUSTERS.fullmatch, os.listdir(folder)) if m and ".clu." in m[0]}
    shanks = {s for s in shanks if path.is_dir() or (s == (named[1], int(named[2])) if named else s[0] == path.stem)}
    if len(sessions := sorted({session for session, _ in shanks})) != 1:
        raise ValueError(
            f"it must lead to the .clu files of one session, and leads to {sessions}. Pass a session's .xml file."
        )
    xml = folder / f"{sessions[0]}.xml"
    stated = ElementTree.parse(xml).findtext("acquisitionSystem/samplingRate") if xml.exists() and not rate else None
    times, units, quality = [], [], []
    for session, shank in sorted(shanks):
        clusters = _integers(folder / f"{session}.clu.{shank}")[1:]  # the first line counts the clusters
        trains, ids = _grouped(_integers(folder / f"{session}.res.{shank}"), clusters)
        times += trains
        units += [f"{shank}:{cluster}" for cluster in ids]
        quality += [UNSORTED[cluster] if cluster in (0, 1) else "good" for cluster in ids]
    return _trains(times, _known_rate(rate, stated, xml.name), units, quality)


def _phy_rate(path: Path) -> Any:
    """The file is Python, and is never run. Only this one line is parsed, as others hold unescaped Windows paths."""
    lines = (
        re.findall(r"^sample_rate\s*=([^#\n]*)", decode(path.read_bytes(), None), re.MULTILINE) if path.exists() else []
    )
    try:
        return float(ast.literal_eval(lines[-1].strip()))
    except (IndexError, ValueError, SyntaxError, TypeError):
        return None


def _read_phy(folder: Path, rate: float | None) -> SpikeTrains:
    rate = _known_rate(rate, _phy_rate(folder / "params.py"), "params.py")
    source = next((folder / n for n in ("spike_clusters.npy", "spike_templates.npy") if (folder / n).exists()), None)
    if source is None:
        raise ValueError("it has neither spike_clusters.npy nor spike_templates.npy.")
    trains, units = _grouped(
        *(np.load(file, allow_pickle=False).ravel() for file in (folder / "spike_times.npy", source))
    )
    labels: dict[str, str] = {}
    for name in ("cluster_KSLabel.tsv", "cluster_groups.csv", "cluster_group.tsv"):  # curation comes last, and wins
        if (folder / name).exists():
            rows = (
                re.split(r"[\t,;]", line.replace('"', ""))
                for line in decode((folder / name).read_bytes(), None).splitlines()
            )
            labels |= {
                row[0].strip(): row[1].strip().lower()
                for row in rows
                if len(row) > 1 and row[1].strip() not in ("", "unsorted")
            }
    return _trains(trains, rate, units, [labels.get(str(unit), UNLABELLED) for unit in units])


def _read_nwb(path: Path) -> SpikeTrains:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions
        with import_extra("pynwb", "spikes").NWBHDF5IO(path, "r") as io:
            content = io.read()
            table = content.units
            if table is None or "spike_times" not in table.colnames:
                raise ValueError("it has no table of units with spike times.")
            ends = np.asarray(table["spike_times"].data[:], dtype=np.int64)
            times = np.split(table["spike_times"].target.data[:], ends[:-1])
            column = next((name for name in ("quality", "KSLabel", "label") if name in table.colnames), None)
            quality = column and [v.decode() if isinstance(v, bytes) else str(v) for v in table[column].data[:]]
            trains = _trains(times, None, table.id[:], quality or None)
            for name, intervals in content.intervals.items():
                trains.trials[name] = np.c_[intervals["start_time"].data[:], intervals["stop_time"].data[:]]
    return trains


def _is_cell(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def _items(cell: Any) -> list[Any]:
    return list(cell.ravel(order="F") if isinstance(cell, np.ndarray) else cell)


def _mat_units(value: Any, top: bool) -> Iterator[Any]:
    """Spike vectors in file order. Squeezing makes a cell array of one unit a vector, and one spike a float."""
    if hasattr(value, "_fieldnames"):  # SciPy leaves the structs inside nested cells as objects
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        if (name := next((key for key in value if key.lower() in _TIME_FIELDS), None)) is not None:
            trains = _items(value[name]) if _is_cell(value[name]) else [value[name]]
            yield from (train for train in trains if top or np.size(train))  # nested cells pad with empty structs
        elif "spikes" in value:
            yield from _mat_units(value["spikes"], True)
    elif _is_cell(value):
        items = _items(value)
        if top and items and all(not _is_cell(item) and np.asarray(item).dtype.kind in "iuf" for item in items):
            yield from items
        else:
            for item in items:
                yield from _mat_units(item, False)


def _read_matlab(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    content = read_mat(path)
    chosen = {name: value for name, value in content.items() if variable in (None, name)}
    found = {name: units for name, value in chosen.items() if (units := list(_mat_units(value, True)))}
    found = found or {name: [value] for name, value in chosen.items() if np.ndim(value) == 1}  # a single unit
    if len(found) != 1:
        raise ValueError(
            f"one variable must hold the spikes, as a cell array of vectors or as structs with a field 'times', and "
            f"{list(found) or 'none'} do. Set variable to one of {list(content)}."
        )
    (units,) = found.values()
    units = [np.zeros(0) if unit is None else unit for unit in units]
    _require_seconds(units, rate)
    return _trains(units, rate)


def _read_events(frame: pd.DataFrame, rate: float | None) -> SpikeTrains:
    """A table with a row for each spike."""
    labels = list(frame.columns)
    unit = [name for name in labels if re.search("unit|clu|neuron|cell|^id$", str(name), re.IGNORECASE)]
    time = [
        name
        for name in labels
        if re.search("time|sample|^ts?$|^t[ _(]|^sec", str(name), re.IGNORECASE) and name not in unit
    ]
    if not time and len(labels) <= 2:
        fractional = [name for name in labels if frame[name].dtype.kind == "f" and (frame[name] % 1 > 0).any()]
        time = fractional or [name for name in labels if name not in unit][:1]
    unit = unit or [name for name in labels if name not in time]
    if len(time) != 1 or len(unit) > 1:
        raise ValueError(f"its columns {labels} are ambiguous. Name one 'time' and one 'unit'.")
    if rate is None and re.search(r"(^|[\W_])(ms|msec|us|µs)\b|milli", str(time[0]), re.IGNORECASE):
        raise ValueError(f"its column {time[0]!r} is not in seconds. Set sample_rate in Hz: 1000 for ms.")
    if (gaps := frame[time + unit].isna().any(axis=1)).any():
        raise ValueError(f"data row {gaps.argmax() + 1} lacks a time or a unit.")
    trains, units = _grouped(frame[time[0]].to_numpy(), frame[unit[0]].to_numpy() if unit else np.zeros(len(frame)))
    result = _trains(trains, rate, units)
    _require_seconds(trains, rate)
    return result


def _read_file(path: Path, rate: float | None, variable: str | None) -> SpikeTrains:
    folder = path.parent if path.name in ("params.py", "spike_times.npy") else path
    if (
        path.is_dir()
        and not (path / "spike_times.npy").exists()
        and not any(map(_KLUSTERS.fullmatch, os.listdir(path)))
    ):
        files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in (".nwb", ".mat")]
        if len(files) != 1:
            raise ValueError(
                f"{path} is not a Phy or Klusters folder, and holds {len(files)} NWB or MAT files. Name one file."
            )
        path = files[0]
    warn_unused(given(variable=variable) * (path.suffix.lower() != ".mat"), f"{path.name} is not a MAT file")
    warn_unused(given(sample_rate=rate) * (path.suffix.lower() == ".nwb"), "NWB stores seconds")
    klusters = path.is_dir() or path.suffix == ".xml" or _KLUSTERS.fullmatch(path.name)
    if path.suffix.lower() not in (".nwb", ".mat") and not klusters and not folder.is_dir():
        frame = read_table(path, empty_rows="skip")
        with reading(path):
            return _read_events(frame, rate)
    with reading(path):
        if (folder / "spike_times.npy").exists():
            return _read_phy(folder, rate)
        if klusters:
            return _read_klusters(path, rate)
        return _read_nwb(path) if path.suffix.lower() == ".nwb" else _read_matlab(path, rate, variable)


def _read_objects(source: Any, rate: float | None) -> SpikeTrains:
    """Neo and pynapple objects are recognised by their attributes, so neither package is needed."""
    if isinstance(source, pd.DataFrame):
        return _read_events(source, rate)
    if hasattr(source, "segments"):
        if len(source.segments) != 1:
            raise ValueError(f"This Neo block has {len(source.segments)} segments. Pass one of them.")
        source = source.segments[0]
    source = getattr(source, "spiketrains", source)
    if not hasattr(source, "__len__"):
        raise ValueError(f"source must be a path, lists of spike times, or a Neo or pynapple object, got {source!r}.")
    if isinstance(source, Mapping):
        units, trains = list(source), [source[key] for key in source]
    else:
        alone = hasattr(source, "rescale") or hasattr(source, "t") or (len(source) > 0 and np.isscalar(source[0]))
        units, trains = None, [source] if alone else list(source)
    in_seconds = [t.rescale("s").magnitude if hasattr(t, "rescale") else getattr(t, "t", None) for t in trains]
    warn_unused(given(sample_rate=rate) * all(t is not None for t in in_seconds), "these objects know their units")
    return _trains(
        [t if t is not None else _seconds(raw, rate or 1) for t, raw in zip(in_seconds, trains, strict=True)],
        None,
        units,
    )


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
        source: A Klusters or Phy folder, an NWB or MAT file, a table with a time and a unit for each spike, lists or
            a dict of spike times in seconds, or Neo or pynapple objects.
        units: The ids to keep, in order. A Klusters id is "shank:cluster".
        quality: The labels to keep. With neither this nor `units`, "noise" and "unsorted" clusters are left out.
        sample_rate: In Hz, for times that are stored in samples. It overrides the file's, and is never guessed.
        variable: The variable of a MAT file that has several.
    """
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise ValueError(f"sample_rate must be a positive number of Hz, got {sample_rate}.")
    if isinstance(source, str | os.PathLike):
        trains = _read_file(Path(source).expanduser(), sample_rate, variable)
    else:
        warn_unused(given(variable=variable), "the source is not a MAT file")
        trains = _read_objects(source, sample_rate)
    if units is None and quality is None:
        quality = [label for label in trains.quality if label not in UNSORTED]
    return trains.select(units, quality)
