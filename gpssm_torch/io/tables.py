"""`read_table`: one DataFrame from a file in any of the formats that engineers save."""

import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.io

from gpssm_torch.io import grid, text
from gpssm_torch.io.columns import with_time_index
from gpssm_torch.io.numbers import is_number, parse, tidy
from gpssm_torch.runtime.checks import as_flag, given, import_extra, require_choice, warn_unused
from gpssm_torch.runtime.memory import require_memory

TEXT_EXPANSION = 30  # bytes of memory for each byte of text, while it is parsed


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on every error. Format libraries raise all sorts for a damaged file."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path, which is relative to {Path.cwd()}.")
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or not in the format that its name says ({error!r})."
        ) from error


def _require_room_to_unzip(path: Path, factor: float) -> None:
    with zipfile.ZipFile(path) as archive:
        require_memory(factor * sum(item.file_size for item in archive.infolist()), "it", "Save it as npy.")


def read_mat(path: Path) -> dict[str, Any]:
    """A MAT file's variables, with structs as dicts and cell arrays as lists or arrays of objects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which hold nothing that we read
        if scipy.io.matlab.matfile_version(str(path))[0] == 2:
            content = dict(sorted(import_extra("pymatreader", "tables").read_mat(path).items()))  # or the order varies
        else:
            content = scipy.io.loadmat(path, simplify_cells=True)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def read_npz(path: Path) -> dict[str, np.ndarray]:
    _require_room_to_unzip(path, 3)
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcM" and value.size > 1:
            yield prefix + name, value.squeeze()


def _from_variables(variables: Mapping[str, Any], wanted: str | None) -> pd.DataFrame:
    """Vectors become columns, and a matrix `y` the columns y_0, y_1 and so on."""
    arrays = dict(_arrays(variables))
    if not arrays:
        raise ValueError("it holds no array of numbers. For sorted spikes use read_spikes, or --data.bin_width.")
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if wanted is not None:
        if missing := [name for name in wanted.split(",") if name not in arrays]:
            raise ValueError(f"it has no array {missing[0]!r}. Its arrays: {shapes}.")
        arrays = {name: arrays[name] for name in wanted.split(",")}
    if len({len(array) for array in arrays.values()}) != 1 or any(array.ndim > 2 for array in arrays.values()):
        raise ValueError(f"its arrays are not one table with time down the rows: {shapes}. Choose with sheet='a,b'.")
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        array = array.astype(array.dtype.newbyteorder("="))
        columns |= {name: array} if array.ndim == 1 else {f"{name}_{k}": column for k, column in enumerate(array.T)}
    return pd.DataFrame(columns)


def _read_npy(path: Path) -> pd.DataFrame:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"its array has shape {array.shape}, and a table has (T,) or (T, E).")
    return pd.DataFrame(array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("=")), copy=False)


def _sheet_rows(path: Path, sheet: str | None) -> list[text.Row]:
    openpyxl = import_extra("openpyxl", "tables")
    _require_room_to_unzip(path, 10)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        sheets = {}
        for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            page.reset_dimensions()  # writers often state them wrongly
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                sheets[page.title] = list(page.iter_rows(values_only=True))
    numeric = [
        name for name, rows in sheets.items() if sum(any(text.is_value(str(v)) for v in row) for row in rows) > 2
    ]
    if len(names := numeric or list(sheets)) != 1:
        raise ValueError(
            f"it has no sheet {sheet!r}." if sheet else f"it has data on the sheets {names}. Set sheet to one."
        )
    width = max(map(len, sheets[names[0]]), default=0)
    cells = ([_cell_text(value) for value in row] + [""] * (width - len(row)) for row in sheets[names[0]])
    return [text.Row(line, row if any(row) or width > 1 else []) for line, row in enumerate(cells, 1)]


def _cell_text(value: Any) -> str:
    return "" if value is None else tidy(str(int(value) if isinstance(value, bool) else value))


def read_table(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    empty_rows: Literal["gap", "skip"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    time: str | int | None = None,
    time_format: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, whitespace-separated text, xlsx, Parquet, npy (memory-mapped), npz or MAT, one row per sample.

    Missing values become NaN, and columns without names are numbered from 0. The options are detected, and an error
    asks for one only where the file is ambiguous. Any row of units goes to the frame's `attrs["units"]`.

    Args:
        path: The file.
        header: Whether the first row of the table holds names.
        decimal: The decimal mark.
        empty_rows: Whether an empty row among the data is a missing sample or only spacing.
        encoding: Of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook, or the comma-separated variables of a MAT or npz file.
        missing: Further codes for a missing value, such as -9999 or "ERR".
        time: A column of time stamps, to become the index.
        time_format: Of those stamps, as for `strptime`, if they are ambiguous.
    """
    codes = [] if missing is None else [str(code).strip().casefold() for code in np.ravel(np.array(missing, object))]
    values = [value for code in codes if (value := parse(code, ".")) is not None]
    frame = _read(path, header, decimal, empty_rows, encoding, sheet, [code for code in codes if not is_number(code)])
    for name, column in frame.select_dtypes("number").items() if values else ():
        frame[name] = column.mask(column.isin(np.array(values, column.dtype if column.dtype == np.float32 else float)))
    if time is None:
        warn_unused(given(time_format=time_format), "no column is named as the time")
        return frame
    return with_time_index(frame, time, time_format)


def _read(
    path: str | os.PathLike[str],
    header: bool | None,
    decimal: str | None,
    empty_rows: str | None,
    encoding: str | None,
    sheet: str | None,
    missing: list[str],
) -> pd.DataFrame:
    header = None if header is None else as_flag("header", header)
    require_choice("decimal", decimal, (None, ".", ","))
    require_choice("empty_rows", empty_rows, (None, "gap", "skip"))
    file = Path(path).expanduser()
    with reading(file):
        if file.is_dir():
            raise ValueError("it is a folder. For sorted spikes use read_spikes, or --data.bin_width.")
        with file.open("rb") as stream:
            magic = stream.read(8)
        suffix, layout = file.suffix.lower(), given(header=header, decimal=decimal, empty_rows=empty_rows)
        arrays, zipped = suffix in (".mat", ".npz"), magic.startswith(b"PK\x03\x04")
        binary = arrays or magic.startswith((b"\x93NUMPY", b"PAR1"))
        warn_unused(layout * binary + given(encoding=encoding) * (binary or zipped), f"{file.name} is not a text file")
        warn_unused(given(sheet=sheet) * (not arrays and not zipped), f"{file.name} holds only one table")
        if magic.startswith(b"\x93NUMPY"):
            return _read_npy(file)
        if magic.startswith(b"PAR1"):
            import_extra("pyarrow", "tables")
            frame = pd.read_parquet(file)
            return frame.reset_index(drop=frame.index.name is None and frame.index.dtype.kind != "M")
        if suffix == ".mat":
            return _from_variables(read_mat(file), sheet)
        if suffix == ".npz":
            return _from_variables(read_npz(file), sheet)
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or password-protected Excel file. Save it as xlsx or CSV.")
        if magic.startswith(b"PK\x03\x04"):
            return grid.to_frame(_sheet_rows(file, sheet), header, decimal, True, empty_rows, missing)
        require_memory(TEXT_EXPANSION * file.stat().st_size, "it", "Save it as npy or Parquet.")
        rows, separator = text.split_rows(text.decode(file.read_bytes(), encoding), decimal)
        return grid.to_frame(rows, header, decimal, separator != ";", empty_rows, missing)
