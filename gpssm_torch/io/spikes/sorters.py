"""The folders that Klusters, NeuroScope, Phy and Kilosort leave."""

import ast
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpssm_torch.io.spikes.build import grouped, known_rate, make_trains
from gpssm_torch.io.spikes.trains import UNSORTED, SpikeTrains
from gpssm_torch.io.text import decode

LABEL_FILES = (  # and their columns, by rising rank: any word of a curator's outranks the sorter's
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_info.tsv", "kslabel"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "group"),
)


def klusters_file(name: str) -> tuple[str, int, str] | None:
    """The session, the shank, and "res" or "clu", of a file named base.clu.n or base.n.clu."""
    if found := re.fullmatch(r"(.+)\.(res|clu)\.(\d+)", name):
        return found[1], int(found[3]), found[2]
    return (found[1], int(found[2]), found[3]) if (found := re.fullmatch(r"(.+)\.(\d+)\.(res|clu)", name)) else None


def _integers(path: Path) -> np.ndarray:
    return np.array(decode(path.read_bytes(), None).split(), dtype=np.int64)


def read_klusters(path: Path, rate: float | None) -> SpikeTrains:
    folder, named = (path, None) if path.is_dir() else (path.parent, klusters_file(path.name))
    files = {found: folder / name for name in os.listdir(folder) if (found := klusters_file(name))}
    shanks = {(session, shank) for session, shank, kind in files if kind == "clu"}
    shanks = {s for s in shanks if path.is_dir() or (s == named[:2] if named else s[0] == path.stem)}
    if len(sessions := sorted({session for session, _ in shanks})) != 1:
        raise ValueError(
            f"it must lead to the .clu files of one session, and leads to {sessions}. Pass a session's .xml file."
        )
    xml = folder / f"{sessions[0]}.xml"
    stated = ElementTree.parse(xml).findtext("acquisitionSystem/samplingRate") if xml.exists() and not rate else None
    times, units, quality = [], [], []
    for session, shank in sorted(shanks):
        if (session, shank, "res") not in files:
            name = files[session, shank, "clu"].name
            raise ValueError(
                f"{name} has no {'.res'.join(name.rsplit('.clu', 1))} beside it, which holds its spike times."
            )
        clusters = _integers(files[session, shank, "clu"])[1:]  # the first line counts the clusters
        trains, ids = grouped(_integers(files[session, shank, "res"]), clusters)
        times += trains
        units += [f"{shank}:{cluster}" for cluster in ids]
        quality += [UNSORTED[cluster] if cluster in (0, 1) else "good" for cluster in ids]
    return make_trains(times, known_rate(rate, stated, xml.name), units, quality)


def _phy_rate(path: Path) -> Any:
    """The file is Python, and is never run. Only this one line is parsed, as others hold unescaped Windows paths."""
    lines = (
        re.findall(r"^sample_rate\s*=([^#\n]*)", decode(path.read_bytes(), None), re.MULTILINE) if path.exists() else []
    )
    try:
        return float(ast.literal_eval(lines[-1].strip()))
    except (IndexError, ValueError, SyntaxError, TypeError):
        return None


def _labels(path: Path, column: str) -> dict[str, str]:
    """By cluster id. In a file of two columns the label is the second, whatever it is called."""
    lines = decode(path.read_bytes(), None).replace('"', "").lower().splitlines() if path.exists() else []
    rows = [
        [cell.strip() for cell in line.split("\t" if "\t" in line else ";" if ";" in line else ",")] for line in lines
    ]
    if not rows or (column not in rows[0] and "info" in path.name):
        return {}
    key = next((rows[0].index(name) for name in ("cluster_id", "id") if name in rows[0]), 0)
    place = rows[0].index(column) if column in rows[0] else 1
    return {row[key]: row[place] for row in rows if len(row) > max(key, place) and row[place] not in ("", "nan")}


def read_phy(folder: Path, rate: float | None) -> SpikeTrains:
    rate = known_rate(rate, _phy_rate(folder / "params.py"), "params.py")
    source = next((folder / n for n in ("spike_clusters.npy", "spike_templates.npy") if (folder / n).exists()), None)
    if source is None:
        raise ValueError("it has neither spike_clusters.npy nor spike_templates.npy.")
    trains, units = grouped(
        *(np.load(file, allow_pickle=False).ravel() for file in (folder / "spike_times.npy", source))
    )
    labels: dict[str, str] = {}
    for name, column in LABEL_FILES:
        labels |= _labels(folder / name, column)
    return make_trains(trains, rate, units, [labels.get(str(unit), "") for unit in units])
