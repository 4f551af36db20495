"""`gpssm fit`, `validate`, `test` and `predict`, on `LightningCLI`."""

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from gpssm_torch.cli.commands import CONFIG_FILE, PREDICTIONS_FILE, REPORT_FILE, TRAINER_COMMANDS
from gpssm_torch.cli.parser_errors import short_errors
from gpssm_torch.cli.quick import CONFIG_FLAGS, find_config, with_paths_joined
from gpssm_torch.cli.reading import read_for
from gpssm_torch.cli.results import TrialResult, write_results
from gpssm_torch.cli.run_folder import RunFolder, SafeCheckpoints
from gpssm_torch.cli.short_help import DATA_GROUP, use_short_help
from gpssm_torch.data.frames import UNIT_NAME
from gpssm_torch.data.series import Series
from gpssm_torch.evaluation.split import Split
from gpssm_torch.inference import summary
from gpssm_torch.inference.tables import by_channel
from gpssm_torch.io.columns import Table
from gpssm_torch.io.source import Source
from gpssm_torch.io.text import decode
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.runtime.files import refuse_overwriting
from gpssm_torch.ssm.record import Scores
from gpssm_torch.storage.files import CHECKPOINT_FILE, MODEL_FILE
from gpssm_torch.training.lightning.datamodule import GPSSMDataModule
from gpssm_torch.training.lightning.module import GPSSMModule
from gpssm_torch.training.lightning.quiet import (
    TRAINER_DEFAULTS,
    Progress,
    lone_environment,
    quiet_lightning,
    usual_signals,
)
from gpssm_torch.training.settings import Settings

DEFAULT_FOLDER = "runs/latest"
FLAG_DESCRIPTIONS = {
    "config": "A YAML file of these options, or the name of an example, such as kink. Later flags override it.",
    "ckpt_path": "A checkpoint or a run's folder, to resume or to score.",
    "trainer.default_root_dir": "The run's folder.",
    "trainer.accelerator": "cpu or gpu. Any other argument of Lightning's Trainer works too: see --print_config.",
    "trainer.devices": "How many processes or GPUs to train on.",
}
MODEL_GROUP = {"model.": "How to fit. Whatever has no default, or is auto, is chosen from the training data."}
LABEL_WIDTH = 11  # of the lines that `fit` prints at its end


class Module(GPSSMModule):
    """How to fit. Whatever is null or auto is chosen from the training data."""

    def __init__(self, **settings: Any) -> None:
        self.settings = Settings(**settings)  # the parser reads this line to find the flags
        super().__init__(None, **vars(self.settings))


class Data(GPSSMDataModule):
    """The data. A column is named, or given by its position from 0, and several are separated by commas.

    Args:
        holdout: The share of the rows, from the end, that is kept out of training and scored.
        refit: Learn from the held-out rows too, once they have been scored.
    """

    def __init__(self, holdout: float = 0.2, refit: bool = True, **source: Any) -> None:
        self.source = Source(**source)
        super().__init__(None, holdout=holdout, refit=refit)

    @cached_property
    def table(self) -> Table:
        return self.source.load()

    @cached_property
    def series(self) -> Series:
        options = {name: getattr(self.source, name) for name in ("sample_rate", "time_format", "missing")}
        self.facts = {"source": self.table.names | options}  # for the model's record, from which `read_for` takes them
        return self.table.series

    def for_model(self, model: GPSSM) -> tuple[Series, Split]:
        self.table = read_for(model, self.source)
        self._source = self.table.series, None
        return super().for_model(model)


class _Command(LightningCLI):
    """Parses, trains or scores, and writes the results. Its methods all override LightningCLI's, or are its hooks."""

    def _parse_ckpt_path(self) -> None:
        """LightningCLI would take arguments from the checkpoint, and import any class that they name."""

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> Any:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        head = f"usage: gpssm {subcommand} [--OPTION VALUE ...]\n\n{TRAINER_COMMANDS[subcommand]}"
        groups = DATA_GROUP | MODEL_GROUP if subcommand == "fit" else DATA_GROUP
        use_short_help(parser, head, FLAG_DESCRIPTIONS, groups)
        return parser

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if type(config.seed_everything) is int:  # and not a bool
            config.model.seed = config.seed_everything
        if config.ckpt_path is not None and Path(config.ckpt_path).is_dir():
            config.ckpt_path = str(Path(config.ckpt_path) / CHECKPOINT_FILE)
        if self.subcommand == "fit" and config.data.bin_width and config.model.likelihood == "gaussian":
            config.model.likelihood = "poisson"  # binned spikes are counts

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        trainer_options = self.config_init[self.subcommand].trainer.as_dict()
        plugins = [*lone_environment(trainer_options), SafeCheckpoints()]
        trainer: Any = super().instantiate_trainer(**kwargs, plugins=plugins)
        if self.subcommand == "fit":
            config = self.config["fit"].clone()
            config.ckpt_path = None  # the stored config repeats the run from its start
            self.run_folder = RunFolder(self._parser("fit").dump(config), self.datamodule.source.files())
            trainer.callbacks += [self.run_folder, Progress()]
        return trainer

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand != "fit":
            super()._run_subcommand(subcommand)
            return
        with _handling_sigterm(self.run_folder):
            try:
                with usual_signals():
                    super()._run_subcommand(subcommand)
            except (KeyboardInterrupt, SystemExit, OSError) as error:
                # Before any checkpoint, an OSError is a mistake such as a wrong path, and no interruption.
                is_mistake = isinstance(error, OSError) and self.run_folder.resumable_folder is None
                if self.trainer.is_global_zero and not is_mistake:
                    error.add_note(self.run_folder.how_to_resume())
                raise

    def before_fit(self) -> None:
        """Behaviour among the outputs is Gaussian, and the family that was named is the units'."""
        source = self.datamodule.source
        settings = self.model.settings
        if source.bin_width and source.outputs and isinstance(settings.likelihood, str):
            names = self.datamodule.series.output_names
            families = [settings.likelihood if UNIT_NAME.fullmatch(name) else "gaussian" for name in names]
            self.model = Module(**vars(settings) | {"likelihood": families})

    def after_fit(self) -> None:
        if not self.trainer.is_global_zero:
            return
        from gpssm_torch.report.page import write_report  # matplotlib is slow to import

        folder = Path(self.trainer.default_root_dir)
        model = self.model.model.cpu().double()
        model.save(folder / MODEL_FILE)
        scores = model.record.get("holdout", {})
        _print_summary(model, scores)

        write_report(model, self.datamodule.series, scores, self.datamodule.source.title, folder / REPORT_FILE)
        _print_line("Files", f"{folder} holds {REPORT_FILE}, {MODEL_FILE}, {CHECKPOINT_FILE} and {CONFIG_FILE}")

    def before_predict(self) -> None:
        protected = list(self.datamodule.source.files())
        checkpoint = self.config["predict"].ckpt_path
        if checkpoint:
            protected.append(checkpoint)
        refuse_overwriting(Path(self.trainer.default_root_dir) / PREDICTIONS_FILE, protected, "predict")

    def after_predict(self) -> None:
        path = Path(self.trainer.default_root_dir) / PREDICTIONS_FILE
        series = self.datamodule.table.series
        means = self.trainer.predict_loop.predictions[0]
        results = []
        for trial, mean in enumerate(means):
            names = self.model.model.output_names if series.sessions is None else series.names_of(trial)
            results.append(TrialResult(trial, 0, by_channel(names, mean=mean)))
        write_results(str(path), self.datamodule.table, results)
        print(f"Wrote {path}.")


@contextmanager
def _handling_sigterm(run_folder: RunFolder) -> Iterator[None]:
    previous_handler = None
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        previous_handler = signal.signal(signal.SIGTERM, run_folder.on_sigterm)
    try:
        yield
    finally:
        if previous_handler is not None:
            signal.signal(signal.SIGTERM, previous_handler)


def _print_line(label: str, text: str) -> None:
    print(f"{label}:".ljust(LABEL_WIDTH) + text)


def _print_summary(model: GPSSM, scores: Scores) -> None:
    for label, text in summary.facts(model.mixture, scores):
        _print_line(label, text)
    for label, text in summary.verdict(model, scores):
        if label != "Next":  # any advice follows, as warnings
            _print_line(label, text)
    for note in summary.advice(model, scores):
        _print_line("Warning", note)


def _config_argument(name: str) -> str:
    """The config's path, or unless it is ASCII its text, since the parser reads files in the locale's encoding."""
    path = find_config(name)
    if not path.is_file():  # such as a pipe, which can be read only once
        return str(path)
    content = path.read_bytes()
    if content.isascii():
        return str(path)
    try:
        return yaml.safe_dump(yaml.safe_load(decode(content, None)))
    except yaml.YAMLError as error:
        raise ValueError(f"The config {name} is not valid YAML: {error}") from error


def _with_configs_resolved(arguments: list[str]) -> list[str]:
    resolved = []
    previous = None
    for argument in arguments:
        if argument.startswith("--config="):
            resolved += ["--config", _config_argument(argument.removeprefix("--config="))]
        elif previous in CONFIG_FLAGS:
            resolved.append(_config_argument(argument))
        else:
            resolved.append(argument)
        previous = argument
    return resolved


def _warn_of_model_flags(arguments: list[str]) -> None:
    """Only `fit` uses settings, but for those that can name a class of the user's, which opening a checkpoint needs.

    A run's config holds every setting, so only flags are worth a warning.
    """
    unused = [argument for argument in arguments if re.match(r"--model\.(?!kernel|mean|likelihood|physics)", argument)]
    warn_unused([argument.partition("=")[0] for argument in unused], "the checkpoint's model is used as it is")


def _flag_names() -> list[str]:
    data_flags = [f"data.{field.name}" for field in fields(Source)]
    model_flags = [f"model.{field.name}" for field in fields(Settings)]
    return [*FLAG_DESCRIPTIONS, "data.holdout", "data.refit", *data_flags, *model_flags]


def run(command: str, arguments: list[str]) -> None:
    """Run one of the `TRAINER_COMMANDS`."""
    arguments = _with_configs_resolved(with_paths_joined(arguments))
    if command != "fit":
        _warn_of_model_flags(arguments)
    parser_options = {"exit_on_error": False}
    with quiet_lightning(), usual_signals(), short_errors(command, _flag_names()):
        try:
            _Command(
                Module,
                Data,
                args=[command, *arguments],
                save_config_callback=None,
                seed_everything_default=False,
                auto_configure_optimizers=False,
                trainer_defaults=TRAINER_DEFAULTS | {"default_root_dir": DEFAULT_FOLDER},
                parser_kwargs={"prog": "gpssm", **parser_options, command: parser_options},
            )
        except MisconfigurationException as error:
            raise ValueError(f"{error} Check the --trainer options.") from error
