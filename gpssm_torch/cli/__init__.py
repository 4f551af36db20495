"""The `gpssm` command."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gpssm_torch import __version__
from gpssm_torch.cli.commands import MODEL_COMMANDS, TRAINER_COMMANDS
from gpssm_torch.cli.quick import answer_early


def _usage() -> str:
    commands = "\n".join(f"  {name:9} {text}" for name, text in (TRAINER_COMMANDS | MODEL_COMMANDS).items())
    return (
        f"usage: gpssm COMMAND [--help]\n\nLearn nonlinear dynamical systems from noisy time series.\n\n{commands}\n\n"
        "examples:\n  gpssm fit --config kink\n"
        "  gpssm fit --data.path plant.csv --data.outputs CO2 --data.inputs InputGasRate\n"
        "  gpssm forecast runs/latest plant.csv --start 200 --output forecast.csv"
    )


def _one_line(message: Any) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in " ".join(str(message).split()))


def _with_flag(message: str) -> str:
    """A reader names its Python argument, and here that is a flag."""
    option = re.search(
        r"(?:[Ss]et|with) (sample_rate|variable|sheet|decimal|header|empty_rows|encoding|time_step|time_format)\b",
        message,
    )
    return f"{message} The flag is --data.{option[1]}." if option else message


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gpssm: warning: {_one_line(message)}", file=sys.stderr)


def dispatch(command: str, arguments: list[str]) -> None:
    # Each branch imports for itself: Lightning alone takes seconds.
    if command in TRAINER_COMMANDS:
        from gpssm_torch.cli import training

        training.run(command, arguments)
    elif command in MODEL_COMMANDS:
        from gpssm_torch.cli import verbs

        verbs.run(command, arguments, MODEL_COMMANDS[command])
    else:
        raise ValueError(
            f"There is no command {command!r}. Choose from: {', '.join(TRAINER_COMMANDS | MODEL_COMMANDS)}."
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A user's mistake is one line, unless GPSSM_TRACEBACK is set."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _usage())
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale lacks must not end the run
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if command in TRAINER_COMMANDS | MODEL_COMMANDS:
                answer_early(command, arguments)
            dispatch(command, arguments)
    except KeyboardInterrupt as stop:
        print("gpssm: interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return 130
    except SystemExit as stop:
        if stop.code != 143:
            raise
        print("gpssm: stopped by SIGTERM.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return 143
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, argparse.ArgumentError) as error:
        if os.environ.get("GPSSM_TRACEBACK"):
            raise
        print(f"gpssm: error: {_with_flag(_one_line(error))}", *getattr(error, "__notes__", ()), file=sys.stderr)
        return 2
    return 0
