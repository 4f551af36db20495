"""The folders of Klusters and NeuroScope.

For each shank of a session, a .res file lists the spikes' times in samples, and a .clu file lists their clusters. The
session's .xml file gives the sample rate.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from gpssm_torch.io.spikes.build import Groups, group_by, known_rate, make_trains
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.text import decode

RESERVED_CLUSTERS = {0: "noise", 1: "unsorted"}  # by the format's convention. All others are sorted units

_FILE_NAMES = (
    re.compile(r"(?P<session>.+)\.(?P<kind>res|clu)\.(?P<shank>\d+)"),  # session.clu.1
    re.compile(r"(?P<session>.+)\.(?P<shank>\d+)\.(?P<kind>res|clu)"),  # session.1.clu, which NeuroScope also takes
)


class KlustersFile(NamedTuple):
    session: str
    shank: int
    kind: str  # "res" or "clu"


def parse_klusters_name(name: str) -> KlustersFile | None:
    for pattern in _FILE_NAMES:
        match = pattern.fullmatch(name)
        if match:
            return KlustersFile(match["session"], int(match["shank"]), match["kind"])
    return None


def read_klusters(path: Path, rate: float | None) -> SpikeTrains:
    """Read a folder of one session, the session of an .xml file, or the shank of a .clu or .res file."""
    folder = path if path.is_dir() else path.parent
    paths = _list_files(folder)
    cluster_files = sorted(file for file in paths if file.kind == "clu" and _leads_to(path, file))
    sessions = sorted({file.session for file in cluster_files})
    if len(sessions) != 1:
        raise ValueError(
            f"it must lead to the .clu files of one session, and leads to {sessions}. Pass a session's .xml file."
        )
    xml = folder / f"{sessions[0]}.xml"
    stated_rate = None
    if rate is None and xml.exists():
        # The file has a second samplingRate, for the field potentials.
        stated_rate = ElementTree.parse(xml).findtext("acquisitionSystem/samplingRate")

    times = []
    units = []
    quality = []
    for file in cluster_files:
        clusters = _read_shank(paths[file], paths.get(file._replace(kind="res")))
        times += clusters.values
        units += [f"{file.shank}:{cluster}" for cluster in clusters.labels]
        quality += [RESERVED_CLUSTERS.get(cluster, "good") for cluster in clusters.labels]
    return make_trains(times, known_rate(rate, stated_rate, xml.name), units, quality)


def _list_files(folder: Path) -> dict[KlustersFile, Path]:
    paths = {}
    for name in os.listdir(folder):
        file = parse_klusters_name(name)
        if file is not None:
            paths[file] = folder / name
    return paths


def _leads_to(path: Path, file: KlustersFile) -> bool:
    """Whether the user's `path` asks for this file of its folder."""
    if path.is_dir():
        return True
    named = parse_klusters_name(path.name)
    if named is None:
        return file.session == path.stem
    return file.session == named.session and file.shank == named.shank


def _read_shank(cluster_path: Path, time_path: Path | None) -> Groups:
    """The times in samples, by cluster."""
    if time_path is None:
        before, _, after = cluster_path.name.rpartition(".clu")
        raise ValueError(f"{cluster_path.name} has no {before}.res{after} beside it, which holds its spike times.")
    clusters = _read_integers(cluster_path)[1:]  # the first line counts the clusters
    return group_by(_read_integers(time_path), clusters)


def _read_integers(path: Path) -> np.ndarray:
    text = decode(path.read_bytes(), None)
    return np.array(text.split(), dtype=np.int64)
