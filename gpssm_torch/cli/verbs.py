"""The commands that take a saved model and a table."""

import math
import sys
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ActionYesNo, ArgumentParser

from gpssm_torch.cli.parsing import DATA_HELP, explained, use_short_help
from gpssm_torch.cli.results import Block, write_blocks
from gpssm_torch.data.clock import Clock
from gpssm_torch.data.series import Series
from gpssm_torch.evaluation import holdout
from gpssm_torch.io.columns import Table
from gpssm_torch.io.source import Source
from gpssm_torch.model import GPSSM, load
from gpssm_torch.runtime.files import refuse_overwriting
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE

_CSV = "The CSV file to write. Default is standard output."
_OUTPUTS = {
    "update": "The file for the updated model. Default is the one it came from.",
    "report": "The HTML file to write. Default is report.html.",
}
_FLAGS: dict[str, dict[str, tuple[Any, Any, str]]] = {
    "forecast": {
        "horizon": (int | None, None, "Rows to forecast. Default is the rest of the table."),
        "start": (int | None, None, "The first row to forecast, from 0. Default is the one after the last output."),
        "num_samples": (int, 256, "Sampled paths."),
    },
    "smooth": {"num_samples": (int, 50, "Sampled paths.")},
    "simulate": {
        "steps": (int | None, None, "Rows to simulate. Default is as many as the table has."),
        "num_samples": (int, 256, "Sampled paths."),
    },
    "score": {"num_particles": (int | None, None, "Use a particle filter of this size.")},
    "update": {"forgetting": (float, 1.0, "What is known fades by this factor at every row, such as 0.999.")},
    "report": {},
}


def _parse(command: str, arguments: list[str], description: str) -> Any:
    parser = ArgumentParser(prog=f"gpssm {command}", exit_on_error=False)
    parser.add_argument("model", help="A model file, a checkpoint, or a run's folder.")
    parser.add_argument("table", nargs="?", help="The data. Its columns are found under the names used in training.")
    parser.add_argument("--output", type=str | None, help=_OUTPUTS.get(command, _CSV))
    for name, (kind, default, text) in _FLAGS[command].items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    if command == "update":
        parser.add_argument(
            "--new_sequence", action=ActionYesNo, default=False, help="The table does not continue the last one."
        )
    if command != "report":
        parser.add_argument("--seed", type=int, default=0, help="For the random numbers.")
    own = {action.dest: action.help or "" for action in parser._actions if action.dest != "help"}
    use_short_help(
        parser, f"usage: gpssm {command} MODEL [TABLE] [--OPTION VALUE ...]\n\n{description}", own, DATA_HELP
    )
    parser.add_class_arguments(Source, "data")
    with explained(command, [*_FLAGS[command], "output", "seed", *(f"data.{field.name}" for field in fields(Source))]):
        return parser.parse_args(arguments)


def read_for(model: GPSSM, source: Source, *, need_outputs: bool = True) -> Table:
    """Read data for a trained model. Whatever the source leaves open is as it was in training."""
    trained = model.record.get("source") or {"outputs": model.output_names, "inputs": model.input_names}
    known = (
        ("units", "bin_width", "sample_rate")
        if trained.get("bin_width")
        else ("outputs", "inputs", "time", "trial", "time_format", "missing")
    )
    inherited: dict[str, Any] = {name: trained.get(name) for name in known if getattr(source, name) is None}
    table = replace(source, **inherited if source.path else {}).load(
        need_outputs=need_outputs, known=model.transition.conventions
    )
    step, expected = table.names["time_step"], trained.get("time_step")
    if (
        source.bin_width
        and expected
        and max(table.series.lengths) > 1
        and not math.isclose(step, expected, rel_tol=0.05)
    ):
        raise ValueError(
            f"The table's time step is {step:g}, and the model was trained on {expected:g}. Resample the table."
        )
    if need_outputs:
        model.checked(table.series, None)
    return table


def _trials(table: Table, seed: int) -> Iterator[tuple[int, np.ndarray, np.ndarray | None, int]]:
    for trial, (y, u) in enumerate(zip(table.series.outputs, table.series.inputs, strict=True)):
        yield trial, y, u if u.shape[1] else None, derive_seed(seed, trial)


def _forecast(model: GPSSM, table: Table, options: Any) -> Iterator[Block]:
    for trial, y, u, seed in _trials(table, options.seed):
        observed = np.flatnonzero(~np.isnan(y).all(1))
        start = options.start if options.start is not None else int(observed.max(initial=-1)) + 1
        if not 1 <= start <= len(y):
            raise ValueError(
                f"A forecast needs some outputs before it, and --start from 1 to {len(y)}. "
                "Otherwise use gpssm simulate."
            )
        horizon = len(y) - start if options.horizon is None else options.horizon
        if u is not None and not 0 < horizon <= len(y) - start:
            raise ValueError(
                f"The table has future inputs for {len(y) - start} row(s). Add a row with inputs and empty outputs "
                "for each step to forecast, or forecast from an earlier row with --start."
            )
        if horizon == 0:
            raise ValueError("Say how many rows to forecast with --horizon.")
        inputs = None if u is None else u[: start + horizon]
        yield (
            trial,
            start,
            model.forecast(y[:start], horizon, inputs, num_samples=options.num_samples, seed=seed).columns(
                model.output_names
            ),
        )


def _smooth(model: GPSSM, table: Table, options: Any) -> Iterator[Block]:
    for trial, y, u, seed in _trials(table, options.seed):
        result = model.smooth(y, u, num_samples=options.num_samples, seed=seed)
        yield trial, 0, result.columns(model.output_names)


def _simulate(model: GPSSM, table: Table, options: Any) -> Iterator[Block]:
    for trial, y, u, seed in _trials(table, options.seed):
        steps = len(y) if options.steps is None else options.steps
        result = model.simulate(
            steps, inputs=None if u is None else u[:steps], num_samples=options.num_samples, seed=seed
        )
        yield trial, 0, result.columns(model.output_names)


def _score(model: GPSSM, table: Table, options: Any) -> Iterator[Block]:
    total, rows = 0.0, 0
    for trial, y, u, seed in _trials(table, options.seed):
        scores, observed = model.log_prob(y, u, num_particles=options.num_particles, seed=seed), ~np.isnan(y).all(1)
        total, rows = total + float(scores.sum()), rows + int(observed.sum())
        yield trial, 0, {"log_density": torch.where(torch.from_numpy(observed), scores, torch.nan)}
    print(f"Mean one-step log density: {total / max(rows, 1):.4f} nats over {rows} rows.", file=sys.stderr)


def _update(model: GPSSM, table: Table, options: Any) -> None:
    target = Path(options.output or options.model)
    target = target / MODEL_FILE if target.is_dir() else target
    if target.suffix == ".ckpt":
        raise ValueError("A checkpoint is not updated in place. Name a new model file with --output.")
    model.update(table.series, new_sequence=options.new_sequence, forgetting=options.forgetting, seed=options.seed)
    model.save(target)
    print(f"Learned from {sum(table.series.lengths)} row(s). Wrote {target}.")


def _report(model: GPSSM, table: Table, options: Any) -> None:
    from gpssm_torch.report.page import write_report  # matplotlib is slow to import

    series, path = table.series, options.output or "report.html"
    if holdout.is_training_data(model, series):
        scores = model.record.get("holdout", {})
    else:
        scores = holdout.evaluate(model, series, holdout.Split([], series.whole()))
    write_report(model, series, scores, Path(options.table or options.data.path or "simulation").name, path)
    print(f"Wrote {path}.")


def _without_table(model: GPSSM, steps: int | None) -> Table:
    if model.transition.input_dim or steps is None:
        raise ValueError("Give a table with the model's inputs, or for a model without inputs, set --steps.")
    series = Series([np.empty((1, 0))], [np.empty((1, 0))])
    return Table(series, {"time": None, "trial": None}, [None], [Clock.even(0.0, 1.0)])


def run(command: str, arguments: list[str], description: str) -> None:
    options = _parse(command, arguments, description)
    source = Source(**options.data.as_dict())
    source.path = options.table or source.path
    stored = Path(options.model)
    models = [stored / MODEL_FILE, stored / CHECKPOINT_FILE, stored / "config.yaml"] if stored.is_dir() else [stored]
    if command == "update":  # which is there to replace the model
        models = [
            path for path in models if path.name != MODEL_FILE and (stored.is_dir() or path.suffix == ".ckpt")
        ] * bool(options.output)
    if output := options.output or ("report.html" if command == "report" else None):
        refuse_overwriting(output, [*source.files(), *models], "--output")
    model = load(options.model)
    if source.path or source.system:
        table = read_for(model, source, need_outputs=command != "simulate")
    elif command == "simulate":
        table = _without_table(model, options.steps)
    else:
        raise ValueError(f"Name the data after the model: gpssm {command} MODEL TABLE.")
    if command in ("update", "report"):
        return (_update if command == "update" else _report)(model, table, options)
    blocks = {"forecast": _forecast, "smooth": _smooth, "simulate": _simulate, "score": _score}[command]
    write_blocks(options.output, table, blocks(model, table, options))
