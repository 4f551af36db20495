"""Result tables under the user's own column names, time stamps and trial labels."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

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

    header = []
    if table.names["trial"] is not None:
        header.append(table.names["trial"])
    header.append("row" if table.names["time"] is None else table.names["time"])
    header.extend(first.columns)
    write_csv(path, header, _rows(table, chain([first], remaining)))


def _rows(table: Table, results: Iterable[TrialResult]) -> Iterator[list[Any]]:
    for result in results:
        trial_cells = [] if table.names["trial"] is None else [table.trials[result.trial]]
        clock = table.clocks[result.trial]
        columns = list(result.columns.values())
        length = len(columns[0])
        for start in range(0, length, ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, length)
            stamps = clock.labels(result.first_row + start, result.first_row + stop)
            values = [column[start:stop].tolist() for column in columns]
            for cells in zip(stamps, *values, strict=True):
                yield [*trial_cells, *cells]
