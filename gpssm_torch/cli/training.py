"""`gpssm fit`, `validate`, `test` and `predict`, on `LightningCLI`."""

import re
import signal
import threading
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from gpssm_torch.cli.commands import TRAINER_COMMANDS
from gpssm_torch.cli.parsing import DATA_HELP, explained, use_short_help
from gpssm_torch.cli.quick import find_config
from gpssm_torch.cli.results import write_blocks
from gpssm_torch.cli.run_folder import CONFIG_FILE, PREDICTIONS_FILE, REPORT_FILE, RunFolder, SafeCheckpoints
from gpssm_torch.cli.verbs import read_for
from gpssm_torch.data.series import Series
from gpssm_torch.evaluation.holdout import Split
from gpssm_torch.inference import summary
from gpssm_torch.inference.tables import by_channel
from gpssm_torch.io.columns import Table
from gpssm_torch.io.source import Source
from gpssm_torch.io.text import decode
from gpssm_torch.model import GPSSM
from gpssm_torch.runtime.checks import warn_unused
from gpssm_torch.runtime.files import refuse_overwriting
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
FLAGS = {
    "config": "A YAML file of these options, or the name of an example, such as kink. Later flags override it.",
    "ckpt_path": "A checkpoint or a run's folder, to resume or to score.",
    "trainer.default_root_dir": "The run's folder.",
    "trainer.accelerator": "cpu or gpu. Any other argument of Lightning's Trainer works too: see --print_config.",
    "trainer.devices": "How many processes or GPUs to train on.",
}
MODEL_HELP = {"model.": "How to fit. Whatever has no default, or is auto, is chosen from the training data."}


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
        self.facts = {
            "source": self.table.names
            | {name: getattr(self.source, name) for name in ("sample_rate", "time_format", "missing")}
        }
        return self.table.series

    def for_model(self, model: GPSSM) -> tuple[Series, Split]:
        self.table = read_for(model, self.source)
        self._source = self.table.series, None
        return super().for_model(model)


class _Command(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """LightningCLI would take arguments from the checkpoint, and import any class that they name."""

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> Any:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        head = f"usage: gpssm {subcommand} [--OPTION VALUE ...]\n\n{TRAINER_COMMANDS[subcommand]}"
        use_short_help(parser, head, FLAGS, DATA_HELP | (MODEL_HELP if subcommand == "fit" else {}))
        return parser

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if type(config.seed_everything) is int:
            config.model.seed = config.seed_everything
        if config.ckpt_path is not None and Path(config.ckpt_path).is_dir():
            config.ckpt_path = str(Path(config.ckpt_path) / CHECKPOINT_FILE)
        if config.data.bin_width and config.model.likelihood == "gaussian" and self.subcommand == "fit":
            config.model.likelihood = "poisson"  # binned spikes are counts

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        config = self.config_init[self.subcommand].trainer
        trainer: Any = super().instantiate_trainer(
            **kwargs, plugins=[*lone_environment(config.as_dict()), SafeCheckpoints()]
        )
        if self.subcommand == "fit":
            repeatable = self.config["fit"].clone()
            repeatable.ckpt_path = None
            self.folder = RunFolder(self._parser("fit").dump(repeatable), self.datamodule.source.files())
            trainer.callbacks += [self.folder, Progress()]
        return trainer

    def _run_subcommand(self, subcommand: str) -> None:
        if subcommand != "fit":
            return super()._run_subcommand(subcommand)
        main = threading.current_thread() is threading.main_thread()
        handler = signal.signal(signal.SIGTERM, self.folder.on_sigterm) if main else None
        try:
            with usual_signals():
                super()._run_subcommand(subcommand)
        except (KeyboardInterrupt, SystemExit, OSError) as error:
            if self.trainer.is_global_zero and (self.folder.resumable or not isinstance(error, OSError)):
                error.add_note(self.folder.how_to_resume())
            raise
        finally:
            if handler is not None:
                signal.signal(signal.SIGTERM, handler)

    def before_predict(self) -> None:
        reads = [*self.datamodule.source.files(), *filter(None, [self.config["predict"].ckpt_path])]
        refuse_overwriting(Path(self.trainer.default_root_dir) / PREDICTIONS_FILE, reads, "predict")

    def after_fit(self) -> None:
        if not self.trainer.is_global_zero:
            return
        from gpssm_torch.report.page import write_report  # matplotlib is slow to import

        model, folder, source = (
            self.model.model.cpu().double(),
            Path(self.trainer.default_root_dir),
            self.datamodule.source,
        )
        model.save(folder / MODEL_FILE)
        scores = model.record.get("holdout", {})
        for name, text in [
            *summary.facts(model.mixture, scores),
            *summary.verdict(model, scores)[:3],
            *(("Warning", note) for note in summary.advice(model, scores)),
        ]:
            print(f"{name + ':':11}{text}")
        write_report(
            model, self.datamodule.series, scores, Path(source.path or source.system).name, folder / REPORT_FILE
        )
        print(f"{'Files:':11}{folder} holds {REPORT_FILE}, {MODEL_FILE}, {CHECKPOINT_FILE} and {CONFIG_FILE}")

    def after_predict(self) -> None:
        model, path = self.model.model, Path(self.trainer.default_root_dir) / PREDICTIONS_FILE
        means = enumerate(self.trainer.predict_loop.predictions[0])
        write_blocks(
            str(path),
            self.datamodule.table,
            ((trial, 0, by_channel(model.output_names, mean=mean)) for trial, mean in means),
        )
        print(f"Wrote {path}.")


def _config_argument(name: str) -> str:
    """The parser would read a file in the locale's encoding. It takes a config's text as well as its name."""
    if not (path := find_config(name)).is_file() or (raw := path.read_bytes()).isascii():
        return str(path)
    try:
        return yaml.safe_dump(yaml.safe_load(decode(raw, None)))
    except yaml.YAMLError as error:
        raise ValueError(f"The config {name} is not valid YAML: {error}") from error


def run(command: str, arguments: list[str]) -> None:
    arguments = [
        part for item in arguments for part in (item.split("=", 1) if item.startswith("--config=") else [item])
    ]
    arguments = [
        _config_argument(item) if before in ("-c", "--config") else item
        for before, item in zip(["", *arguments], arguments, strict=False)
    ]
    if command != "fit":  # a run's config holds them all, so only flags count. A class of the user's is needed.
        named = (
            item.partition("=")[0]
            for item in arguments
            if re.match(r"--model\.(?!kernel|mean|likelihood|physics)", item)
        )
        warn_unused(named, "the checkpoint's model is used as it is")
    flags = [*FLAGS, "data.holdout", "data.refit"]
    flags += [
        f"{group}.{field.name}" for group, kind in (("data", Source), ("model", Settings)) for field in fields(kind)
    ]
    parser_options = {"exit_on_error": False}
    with quiet_lightning(), usual_signals(), explained(command, flags):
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
