"""The commands that take a saved model and a table."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jsonargparse import Namespace

from gpssm_torch.cli import verb_options
from gpssm_torch.cli.commands import CONFIG_FILE, REPORT_FILE
from gpssm_torch.cli.reading import read_for
from gpssm_torch.cli.results import TrialResult, write_results
from gpssm_torch.data.clock import Clock
from gpssm_torch.data.series import Series
from gpssm_torch.evaluation import holdout
from gpssm_torch.evaluation.signatures import is_training_data
from gpssm_torch.evaluation.split import Split
from gpssm_torch.io.columns import Table
from gpssm_torch.io.source import Source
from gpssm_torch.model import GPSSM, load
from gpssm_torch.runtime.files import refuse_overwriting
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE


def run(command: str, arguments: list[str]) -> None:
    """Run one of the `MODEL_COMMANDS`."""
    options = verb_options.parse(command, arguments)
    source = Source(**options.data.as_dict())
    if options.table:
        source.path = options.table
    if command == "report" and not options.output:
        options.output = REPORT_FILE
    if options.output:
        protected = [*source.files(), *_protected_model_files(command, Path(options.model))]
        refuse_overwriting(options.output, protected, "--output")

    model = load(options.model)
    if source.path or source.system:
        table = read_for(model, source, need_outputs=command != "simulate")
    elif command == "simulate":
        table = _blank_table(model, options.steps)
    else:
        raise ValueError(f"Name the data after the model: gpssm {command} MODEL TABLE.")

    if command == "update":
        _update(model, table, options)
    elif command == "report":
        _report(model, table, source.title, options)
    else:
        verbs = {"forecast": _forecast, "smooth": _smooth, "simulate": _simulate, "score": _score}
        write_results(options.output, table, verbs[command](model, table, options))


def _protected_model_files(command: str, stored: Path) -> list[Path]:
    """The files at `stored` that the output must not replace. Only `update` may replace a model, and no checkpoint."""
    if stored.is_dir():
        for_resuming = [stored / CHECKPOINT_FILE, stored / CONFIG_FILE]
        return for_resuming if command == "update" else [stored / MODEL_FILE, *for_resuming]
    if command == "update" and stored.suffix != ".ckpt":
        return []
    return [stored]


def _blank_table(model: GPSSM, steps: int | None) -> Table:
    """One trial with no columns, whose rows are counted from 0, for a simulation that needs no inputs."""
    if model.transition.input_dim or steps is None:
        raise ValueError("Give a table with the model's inputs, or for a model without inputs, set --steps.")
    series = Series([np.empty((1, 0))], [np.empty((1, 0))])
    return Table(series, names={"time": None, "trial": None}, trials=[None], clocks=[Clock.even(0.0, 1.0)])


class _TableTrial(NamedTuple):
    """One of a table's trials, as the model's verbs take it."""

    number: int
    model: GPSSM  # of its session
    outputs: np.ndarray  # (T, E)
    inputs: np.ndarray | None  # (T, U), or None if there are none
    seed: int

    def inputs_before(self, row: int) -> np.ndarray | None:
        return None if self.inputs is None else self.inputs[:row]

    def observed_rows(self) -> np.ndarray:
        """Whether each row (T,) has any output."""
        return ~np.isnan(self.outputs).all(1)


def _trials(model: GPSSM, table: Table, seed: int) -> Iterator[_TableTrial]:
    series = table.series
    views = [model] if series.sessions is None else model.sessions()
    for number, outputs in enumerate(series.outputs):
        inputs = series.inputs[number] if series.input_dim else None
        yield _TableTrial(number, views[series.session_of(number)], outputs, inputs, derive_seed(seed, number))


def _forecast(model: GPSSM, table: Table, options: Namespace) -> Iterator[TrialResult]:
    for trial in _trials(model, table, options.seed):
        start = _forecast_start(trial, options.start)
        horizon = _forecast_horizon(trial, start, options.horizon)
        inputs = trial.inputs_before(start + horizon)
        result = trial.model.forecast(
            trial.outputs[:start], horizon, inputs, num_samples=options.num_samples, seed=trial.seed
        )
        yield TrialResult(trial.number, start, result.columns(trial.model.output_names))


def _forecast_start(trial: _TableTrial, start: int | None) -> int:
    if start is None:
        last_observed = np.flatnonzero(trial.observed_rows()).max(initial=-1)
        start = int(last_observed) + 1
    length = len(trial.outputs)
    if not 1 <= start <= length:
        raise ValueError(
            f"A forecast needs some outputs before it, and --start from 1 to {length}. Otherwise use gpssm simulate."
        )
    return start


def _forecast_horizon(trial: _TableTrial, start: int, horizon: int | None) -> int:
    rows_left = len(trial.outputs) - start
    if horizon is None:
        horizon = rows_left
    if trial.inputs is not None and not 0 < horizon <= rows_left:
        raise ValueError(
            f"The table has future inputs for {rows_left} row(s). Add a row with inputs and empty outputs "
            "for each step to forecast, or forecast from an earlier row with --start."
        )
    if horizon == 0:
        raise ValueError("Say how many rows to forecast with --horizon.")
    return horizon


def _smooth(model: GPSSM, table: Table, options: Namespace) -> Iterator[TrialResult]:
    for trial in _trials(model, table, options.seed):
        result = trial.model.smooth(trial.outputs, trial.inputs, num_samples=options.num_samples, seed=trial.seed)
        yield TrialResult(trial.number, 0, result.columns(trial.model.output_names))


def _simulate(model: GPSSM, table: Table, options: Namespace) -> Iterator[TrialResult]:
    for trial in _trials(model, table, options.seed):
        steps = len(trial.outputs) if options.steps is None else options.steps
        result = trial.model.simulate(
            steps, inputs=trial.inputs_before(steps), num_samples=options.num_samples, seed=trial.seed
        )
        yield TrialResult(trial.number, 0, result.columns(trial.model.output_names))


def _score(model: GPSSM, table: Table, options: Namespace) -> Iterator[TrialResult]:
    total = 0.0
    num_rows = 0
    for trial in _trials(model, table, options.seed):
        log_densities = trial.model.log_prob(
            trial.outputs, trial.inputs, num_particles=options.num_particles, seed=trial.seed
        )
        observed = torch.from_numpy(trial.observed_rows())
        total += float(log_densities.sum())
        num_rows += int(observed.sum())
        yield TrialResult(trial.number, 0, {"log_density": torch.where(observed, log_densities, torch.nan)})
    print(f"Mean one-step log density: {total / max(num_rows, 1):.4f} nats over {num_rows} rows.", file=sys.stderr)


def _update(model: GPSSM, table: Table, options: Namespace) -> None:
    target = Path(options.output or options.model)
    if target.is_dir():
        target = target / MODEL_FILE
    if target.suffix == ".ckpt":
        raise ValueError("A checkpoint is not updated in place. Name a new model file with --output.")
    # A recording's trials each start afresh, the first of them too.
    is_in_trials = "bin_width" in table.names and len(table.trials) > 1
    new_sequence = options.new_sequence or is_in_trials
    model.update(table.series, new_sequence=new_sequence, forgetting=options.forgetting, seed=options.seed)
    model.save(target)
    print(f"Learned from {sum(table.series.lengths)} row(s). Wrote {target}.")


def _report(model: GPSSM, table: Table, title: str, options: Namespace) -> None:
    from gpssm_torch.report.page import write_report  # matplotlib is slow to import

    series = table.series
    if is_training_data(model, series):
        scores = model.record.get("holdout", {})
    else:
        all_held_out = Split([], series.whole())
        scores = holdout.evaluate(model, series, all_held_out)
    condition = None if options.condition is None else str(options.condition)
    write_report(model, series, scores, title, options.output, condition)
    print(f"Wrote {options.output}.")
