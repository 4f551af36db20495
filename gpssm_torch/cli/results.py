"""Result tables under the user's own column names, time stamps and trial labels."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from torch import Tensor

from gpssm_torch.io.columns import Table
from gpssm_torch.io.export import write_csv

ROWS_AT_ONCE = 10_000

Block = tuple[int, int, Mapping[str, Tensor]]  # a trial, its first row, and columns (T,) by name


def write_blocks(path: str | None, table: Table, blocks: Iterable[Block]) -> None:
    """Write the blocks in turn. The first is computed before anything is written."""
    blocks = iter(blocks)
    first, (trial_name, time_name) = next(blocks), (table.names["trial"], table.names["time"])

    def rows() -> Iterator[list[Any]]:
        for trial, start, columns in chain([first], blocks):
            lead = [] if trial_name is None else [table.trials[trial]]
            for offset in range(0, len(next(iter(columns.values()))), ROWS_AT_ONCE):
                values = [column[offset : offset + ROWS_AT_ONCE].tolist() for column in columns.values()]
                stamps = table.clocks[trial].labels(start + offset, start + offset + len(values[0]))
                yield from ([*lead, *row] for row in zip(stamps, *values, strict=True))

    lead = [] if trial_name is None else [trial_name]
    write_csv(path, [*lead, "row" if time_name is None else time_name, *first[2]], rows())
