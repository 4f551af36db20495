"""`read_table`: one DataFrame from a file in any of the formats that engineers save.

Binary formats hold typed columns already. Text (`text.py`) and sheets (`workbook.py`) become rows of cells, in which
`grid.py` finds the table.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from gpssm_torch.io import numbers
from gpssm_torch.io.arrays import read_mat, read_npy, read_npz, table_of_variables
from gpssm_torch.io.columns import with_time_index
from gpssm_torch.io.grid import to_frame
from gpssm_torch.io.text import decode, split_rows
from gpssm_torch.io.workbook import read_sheet
from gpssm_torch.runtime.checks import as_flag, given, import_extra, require_choice, warn_unused
from gpssm_torch.runtime.memory import require_memory

TEXT_EXPANSION = 30  # bytes of memory that are allowed for each byte of text, as every cell becomes a Python object

# The bytes that each format starts with.
NPY_SIGNATURE = b"\x93NUMPY"
PARQUET_SIGNATURE = b"PAR1"
ZIP_SIGNATURE = b"PK\x03\x04"  # xlsx and npz
OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # xls, and an xlsx that is encrypted


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on every error. Format libraries raise all sorts for a damaged file.

    This is why the readers' messages start in lower case, and call the file "it".
    """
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
    if header is not None:
        header = as_flag("header", header)
    require_choice("decimal", decimal, (None, ".", ","))
    require_choice("empty_rows", empty_rows, (None, "gap", "skip"))
    # Codes that are words must go before a column gets its type. Numbers go after, so that -9999 matches -9999.0.
    codes = _missing_codes(missing)
    word_codes = [code for code in codes if not numbers.is_number(code)]

    file = Path(path).expanduser()
    with reading(file):
        frame = _read_file(file, header, decimal, empty_rows, encoding, sheet, word_codes)
    _mask_numeric_codes(frame, codes)
    if time is None:
        warn_unused(given(time_format=time_format), "no column is named as the time")
        return frame
    return with_time_index(frame, time, time_format)


def _missing_codes(missing: float | str | Sequence[float | str] | None) -> list[str]:
    if missing is None:
        return []
    codes = np.array(missing, dtype=object).ravel()
    return [str(code).strip().casefold() for code in codes]


def _mask_numeric_codes(frame: pd.DataFrame, codes: list[str]) -> None:
    parsed = [numbers.parse(code, ".") for code in codes]
    values = [value for value in parsed if value is not None]
    if not values:
        return
    for label, column in frame.select_dtypes("number").items():
        # A code such as -999.9 was rounded when it was stored in single precision.
        dtype = np.float32 if column.dtype == np.float32 else np.float64
        frame[label] = column.mask(column.isin(np.array(values, dtype)))


def _read_file(
    file: Path,
    header: bool | None,
    decimal: str | None,
    empty_rows: str | None,
    encoding: str | None,
    sheet: str | None,
    word_codes: list[str],
) -> pd.DataFrame:
    """Formats are known by their first bytes, because names mislead. Only MAT and npz files go by their suffix."""
    if file.is_dir():
        raise ValueError("it is a folder. For sorted spikes use read_spikes, or --data.bin_width.")
    with file.open("rb") as stream:
        signature = stream.read(len(NPY_SIGNATURE))
    has_variables = file.suffix.lower() in (".mat", ".npz")
    is_typed = has_variables or signature.startswith((NPY_SIGNATURE, PARQUET_SIGNATURE))
    is_zipped = signature.startswith(ZIP_SIGNATURE)

    not_text = f"{file.name} is not a text file"
    if is_typed:
        warn_unused(given(header=header, decimal=decimal, empty_rows=empty_rows, encoding=encoding), not_text)
    elif is_zipped:
        warn_unused(given(encoding=encoding), not_text)
    if not has_variables and not is_zipped:
        warn_unused(given(sheet=sheet), f"{file.name} holds only one table")

    if is_typed:
        return _read_typed(file, signature, sheet)
    if signature.startswith(OLE_SIGNATURE):
        raise ValueError("it is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if is_zipped:
        rows = read_sheet(file, sheet)
        point_is_safe = True
    else:
        require_memory(TEXT_EXPANSION * file.stat().st_size, "it", "Save it as npy or Parquet.")
        rows, separator = split_rows(decode(file.read_bytes(), encoding), decimal)
        point_is_safe = separator != ";"  # semicolons are the separator of the locales that write 1.234,5
    return to_frame(
        rows, header=header, decimal=decimal, point_is_safe=point_is_safe, empty_rows=empty_rows, missing=word_codes
    )


def _read_typed(file: Path, signature: bytes, wanted: str | None) -> pd.DataFrame:
    if signature.startswith(NPY_SIGNATURE):
        return read_npy(file)
    if signature.startswith(PARQUET_SIGNATURE):
        return _read_parquet(file)
    variables = read_mat(file) if file.suffix.lower() == ".mat" else read_npz(file)
    return table_of_variables(variables, wanted)


def _read_parquet(file: Path) -> pd.DataFrame:
    """A stored index becomes a column if it has a name or holds dates. Otherwise it only numbers the rows."""
    import_extra("pyarrow", "tables")
    frame = pd.read_parquet(file)
    index_is_data = frame.index.name is not None or frame.index.dtype.kind == "M"
    return frame.reset_index(drop=not index_is_data)
