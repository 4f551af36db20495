"""From an Excel workbook to rows of cells, as text, so that a sheet is read by the same rules as a CSV file."""

import warnings
from pathlib import Path
from typing import Any

from gpssm_torch.io.arrays import require_room_to_unzip
from gpssm_torch.io.numbers import tidy
from gpssm_torch.io.rows import Row, has_value
from gpssm_torch.runtime.checks import import_extra

XML_EXPANSION = 10  # bytes of memory that are allowed for each unzipped byte, as every cell becomes a Python object
LEAST_DATA_ROWS = 3  # a sheet with values in fewer rows is taken for a cover page, with perhaps a date and a version

Sheet = list[tuple[Any, ...]]  # the values of each row


def read_sheet(path: Path, title: str | None) -> list[Row]:
    """The rows of the sheet with that title, or else of the only visible one that holds data."""
    sheet = _choose_sheet(_load_sheets(path, title), title)
    width = max(map(len, sheet), default=0)
    rows = []
    for line, values in enumerate(sheet, start=1):
        cells = [_cell_text(value) for value in values]
        cells += [""] * (width - len(cells))
        if width <= 1 and not any(cells):  # as in a text file of one column, this is a blank line
            cells = []
        rows.append(Row(line, cells))
    return rows


def _load_sheets(path: Path, title: str | None) -> dict[str, Sheet]:
    """The sheet with that title, or else all that are visible."""
    openpyxl = import_extra("openpyxl", "tables")
    require_room_to_unzip(path, XML_EXPANSION)
    sheets = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for worksheet in workbook.worksheets:
            is_wanted = worksheet.sheet_state == "visible" if title is None else worksheet.title == title
            if is_wanted:
                worksheet.reset_dimensions()  # writers often state them wrongly
                sheets[worksheet.title] = list(worksheet.iter_rows(values_only=True))
    return sheets


def _choose_sheet(sheets: dict[str, Sheet], title: str | None) -> Sheet:
    candidates = [name for name, sheet in sheets.items() if _holds_data(sheet)]
    if not candidates:
        candidates = list(sheets)
    if len(candidates) == 1:
        return sheets[candidates[0]]
    if title:
        raise ValueError(f"it has no sheet {title!r}.")
    raise ValueError(f"it has data on the sheets {candidates}. Set sheet to one.")


def _holds_data(sheet: Sheet) -> bool:
    num_value_rows = sum(has_value(map(str, values)) for values in sheet)
    return num_value_rows >= LEAST_DATA_ROWS


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):  # TRUE and FALSE are a switch's readings
        return str(int(value))
    return tidy(str(value))
