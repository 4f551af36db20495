"""Files that hold arrays: npy, npz and MAT. Nothing in them is unpickled."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from gpssm_torch.runtime.checks import import_extra
from gpssm_torch.runtime.memory import require_memory

NPZ_EXPANSION = 3  # bytes of memory for each unzipped byte: the arrays, a copy in native byte order, and the table
HDF5_MAT_VERSION = 2  # SciPy's major version number for MATLAB's v7.3, which it cannot read
COLUMN_KINDS = "biufcM"  # NumPy's kinds of booleans, numbers and dates


def require_room_to_unzip(path: Path, expansion: float) -> None:
    """Raise unless memory holds `expansion` times the archive's content, which can dwarf the file."""
    with zipfile.ZipFile(path) as archive:
        unzipped_bytes = sum(item.file_size for item in archive.infolist())
    require_memory(expansion * unzipped_bytes, "it", "Save it as npy.")


def read_mat(path: Path) -> dict[str, Any]:
    """A MAT file's variables, with structs as dicts and cell arrays as lists or arrays of objects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which hold nothing that we read
        major_version, _ = scipy.io.matlab.matfile_version(str(path))
        if major_version == HDF5_MAT_VERSION:
            unordered = import_extra("pymatreader", "tables").read_mat(path)
            content = dict(sorted(unordered.items()))
        else:
            content = scipy.io.loadmat(path, simplify_cells=True)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def read_npz(path: Path) -> dict[str, np.ndarray]:
    require_room_to_unzip(path, NPZ_EXPANSION)
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def read_npy(path: Path) -> pd.DataFrame:
    """A table that is a view of the memory-mapped file, if its byte order allows."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"its array has shape {array.shape}, and a table has (T,) or (T, E).")
    if not array.dtype.isnative:
        array = _in_native_byte_order(array)
    return pd.DataFrame(array, copy=False)


def table_of_variables(variables: Mapping[str, Any], wanted: str | None) -> pd.DataFrame:
    """Vectors become columns, and a matrix `y` the columns y_0, y_1 and so on. `wanted` has commas between names."""
    arrays = dict(_numeric_arrays(variables))
    if not arrays:
        raise ValueError("it holds no array of numbers. For sorted spikes use read_spikes, or --data.bin_width.")
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if wanted is not None:
        names = wanted.split(",")
        for name in names:
            if name not in arrays:
                raise ValueError(f"it has no array {name!r}. Its arrays: {shapes}.")
        arrays = {name: arrays[name] for name in names}
    lengths = {len(array) for array in arrays.values()}
    if len(lengths) != 1 or any(array.ndim > 2 for array in arrays.values()):
        raise ValueError(f"its arrays are not one table with time down the rows: {shapes}. Choose with sheet='a,b'.")

    columns = {}
    for name, array in arrays.items():
        native = _in_native_byte_order(array)
        if native.ndim == 1:
            columns[name] = native
        else:
            for position, column in enumerate(native.T):
                columns[f"{name}_{position}"] = column
    return pd.DataFrame(columns)


def _numeric_arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The arrays by name, with those in structs as "struct.field". Scalars, such as a sample rate, are no columns."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _numeric_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in COLUMN_KINDS and value.size > 1:
            yield prefix + name, value.squeeze()


def _in_native_byte_order(array: np.ndarray) -> np.ndarray:
    """pandas and PyTorch refuse the other order."""
    return array.astype(array.dtype.newbyteorder("="))
