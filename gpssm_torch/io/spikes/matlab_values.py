"""MATLAB's cell arrays and structs, in the several forms that SciPy and pymatreader give them.

Both squeeze what they read. So a cell array of one unit arrives as a vector, and a vector of one spike as a float. An
empty array may arrive as None.
"""

from typing import Any

import numpy as np

Struct = dict[str, Any]  # by the fields' names in lower case


def is_cell(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def is_numeric(value: Any) -> bool:
    if value is None:
        return True
    return not is_cell(value) and np.asarray(value).dtype.kind in "iuf"


def cell_items(cell: Any) -> list[Any]:
    """The items in MATLAB's order, which is down the columns."""
    if isinstance(cell, np.ndarray):
        return list(cell.ravel(order="F"))
    return list(cell)


def as_struct(value: Any) -> Struct:
    """The value's fields, of which it has none if it is no struct."""
    if hasattr(value, "_fieldnames"):  # SciPy leaves the structs inside nested cells as objects
        return {name.lower(): getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name.lower(): field for name, field in value.items()}
    return {}


def first_field(struct: Struct, names: tuple[str, ...]) -> Any:
    """The first of these fields that the struct has, or None if it has none of them."""
    for name in names:
        if name in struct:
            return np.zeros(0) if struct[name] is None else struct[name]
    return None


def as_vectors(value: Any) -> list[np.ndarray]:
    """A cell array's vectors, with the squeezing undone."""
    items = cell_items(value) if is_cell(value) else [value]
    return [np.zeros(0) if item is None else np.atleast_1d(item) for item in items]
