"""What the benchmark scripts share: arguments, recordings, timing and tables."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def arguments(
    description: str | None, seeds: int, parts: Sequence[str] = (), names: Sequence[str] = ()
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds, help="how many seeds, or repeats, to run")
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    if names:
        parser.add_argument("--names", nargs="+", choices=names, help="only these recordings")
    options = parser.parse_args()
    options.trainer = {"accelerator": "cpu" if options.device == "cpu" else "gpu"}
    return options


def recordings() -> Path:
    folder = Path(os.environ.get("GPSSM_DATA", "recordings"))
    if not folder.is_dir():
        raise SystemExit(f"There are no recordings in {folder}. Run scripts/fetch_data.py, or set GPSSM_DATA.")
    return folder


def timed(job: Callable[..., Result], *args: Any, **kwargs: Any) -> tuple[Result, float]:
    start = time.perf_counter()
    return job(*args, **kwargs), time.perf_counter() - start


def race(jobs: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Each job's median seconds after a warm-up. The jobs take turns, so a busy machine slows them all alike."""
    times = [[timed(job)[1] for job in jobs.values()] for _ in range(repeats + 1)]
    return dict(zip(jobs, np.median(times[1:], 0).tolist(), strict=True))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def median_and_worst(values: Sequence[float], digits: int = 3, *, higher_is_better: bool = False) -> str:
    return f"{np.median(values):.{digits}f} ({(min if higher_is_better else max)(values):.{digits}f})"


def rmse(predicted: Any, actual: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(actual)) ** 2)))
