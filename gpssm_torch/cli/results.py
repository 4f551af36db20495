"""Result tables under the user's own column names, time stamps and trial labels."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpssm_torch.io.columns import Table
from gpssm_torch.io.export import write_csv

ROWS_AT_ONCE = 10_000  # that become Python objects, which take several times the memory of a tensor


class TrialResult(NamedTuple):
    """The results for consecutive rows of one of a table's trials."""

    trial: int
    first_row: int
    columns: Mapping[str, Tensor]  # each (T,)


def write_results(path: str | None, table: Table, results: Iterable[TrialResult]) -> None:
    """Write the results in turn, as one CSV file. The first is computed before anything is written."""
    remaining = iter(results)
    first = next(remaining)
    names = list(first.columns)
    if table.files is not None:  # sessions differ in their channels
        others = list(remaining)
        names = list(dict.fromkeys(chain(names, *(result.columns for result in others))))
        remaining = iter(others)

    header = [] if table.files is None else ["session" if "bin_width" in table.names else "file"]
    if table.names["trial"] is not None:
        header.append(table.names["trial"])
    header.append("row" if table.names["time"] is None else table.names["time"])
    header.extend(names)
    write_csv(path, header, _rows(table, names, chain([first], remaining)))


def _rows(table: Table, names: list[str], results: Iterable[TrialResult]) -> Iterator[list[Any]]:
    for result in results:
        trial_cells: list[Any] = [] if table.files is None else [table.files[result.trial]]
        if table.names["trial"] is not None:
            trial_cells.append(table.trials[result.trial])
        clock = table.clocks[result.trial]
        length = len(next(iter(result.columns.values())))
        absent = torch.full((length,), torch.nan)
        columns = [result.columns.get(name, absent) for name in names]
        for start in range(0, length, ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, length)
            stamps = clock.labels(result.first_row + start, result.first_row + stop)
            values = [column[start:stop].tolist() for column in columns]
            for cells in zip(stamps, *values, strict=True):
                yield [*trial_cells, *cells]
