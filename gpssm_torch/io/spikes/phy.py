"""The folders of Phy and Kilosort.

Two npy files give each spike's time in samples and its cluster, params.py gives the sample rate, and small tables give
the clusters' quality labels.
"""

import ast
import re
from pathlib import Path

import numpy as np

from gpssm_torch.io.spikes.build import group_by, known_rate, make_trains
from gpssm_torch.io.spikes.trains import SpikeTrains
from gpssm_torch.io.text import decode

TIMES_FILE = "spike_times.npy"
PARAMETERS_FILE = "params.py"
CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")  # before any curation, there may be only the second
LABEL_FILES = (  # and their columns, by rising rank: any word of a curator's outranks the sorter's
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_info.tsv", "kslabel"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "group"),
)

_RATE_ASSIGNMENT = re.compile(r"^sample_rate\s*=([^#\n]*)", re.MULTILINE)  # sample_rate = 30000.  # Hz


def is_phy_folder(path: Path) -> bool:
    return (path / TIMES_FILE).exists()


def read_phy(folder: Path, rate: float | None) -> SpikeTrains:
    rate = known_rate(rate, _stated_rate(folder / PARAMETERS_FILE), PARAMETERS_FILE)
    cluster_paths = [folder / name for name in CLUSTER_FILES if (folder / name).exists()]
    if not cluster_paths:
        raise ValueError("it has neither spike_clusters.npy nor spike_templates.npy.")
    clusters = group_by(_read_vector(folder / TIMES_FILE), _read_vector(cluster_paths[0]))
    labels: dict[str, str] = {}
    for name, column in LABEL_FILES:
        labels |= _read_labels(folder / name, column)
    quality = [labels.get(str(cluster), "") for cluster in clusters.labels]
    return make_trains(clusters.values, rate, clusters.labels, quality)


def _read_vector(path: Path) -> np.ndarray:
    """The versions of Kilosort that run in MATLAB save columns (n, 1)."""
    return np.load(path, allow_pickle=False).ravel()


def _read_optional_text(path: Path) -> str:
    return decode(path.read_bytes(), None) if path.exists() else ""


def _stated_rate(path: Path) -> float | None:
    """The file is Python, and is never run. Only this one line is parsed, as others hold unescaped Windows paths."""
    expressions = _RATE_ASSIGNMENT.findall(_read_optional_text(path))
    if not expressions:
        return None
    try:
        return float(ast.literal_eval(expressions[-1].strip()))
    except (ValueError, SyntaxError, TypeError):
        return None


def _read_labels(path: Path, column: str) -> dict[str, str]:
    """The labels in that column, by cluster id."""
    text = _read_optional_text(path).replace('"', "").lower()
    rows = [_split_line(line) for line in text.splitlines()]
    if not rows:
        return {}
    names = rows[0]
    if column in names:
        label_position = names.index(column)
    elif "info" in path.name:  # it has many columns, and this is not among them
        return {}
    else:  # in a file of two columns the label is the second, whatever it is called
        label_position = 1
    id_position = next((names.index(name) for name in ("cluster_id", "id") if name in names), 0)

    labels = {}
    for cells in rows:
        if len(cells) > max(id_position, label_position) and cells[label_position] not in ("", "nan"):
            labels[cells[id_position]] = cells[label_position]
    return labels


def _split_line(line: str) -> list[str]:
    """Phy writes tabs, whatever the suffix. A spreadsheet may have saved the file again with its own separator."""
    separator = next((mark for mark in ("\t", ";") if mark in line), ",")
    return [cell.strip() for cell in line.split(separator)]
