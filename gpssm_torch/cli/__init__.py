"""The `gpssm` command. Nothing that this module imports may import PyTorch, so that help prints at once."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gpssm_torch import __version__
from gpssm_torch.cli.commands import COMMANDS, MODEL_COMMANDS, TRAINER_COMMANDS
from gpssm_torch.cli.quick import answer_early

# Exit statuses. A mistake has argparse's, and a signal has the shell's: 128 plus its number.
MISTAKE_STATUS = 2
SIGINT_STATUS = 130
SIGPIPE_STATUS = 141
SIGTERM_STATUS = 143

_USAGE = """usage: gpssm COMMAND [--help]

Learn nonlinear dynamical systems from noisy time series.

{commands}

examples:
  gpssm fit --config kink
  gpssm fit --data.path plant.csv --data.outputs CO2 --data.inputs InputGasRate
  gpssm forecast runs/latest plant.csv --start 200 --output forecast.csv"""

_READER_OPTION = (
    r"(?:[Ss]et|with) "
    r"(?P<name>sample_rate|variable|sheet|decimal|header|empty_rows|encoding|time_step|time_format)\b"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A user's mistake is one line, unless GPSSM_TRACEBACK is set."""
    words = sys.argv[1:] if argv is None else list(argv)
    if not words or words[0] in ("-h", "--help"):
        print(_usage())
        return 0
    command, *arguments = words
    if command == "--version":
        print(__version__)
        return 0

    try:
        _run(command, arguments)
    except KeyboardInterrupt as interruption:
        _print_ending("interrupted.", interruption)
        return SIGINT_STATUS
    except SystemExit as stop:
        if stop.code != SIGTERM_STATUS:
            raise
        _print_ending("stopped by SIGTERM.", stop)
        return SIGTERM_STATUS
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit would fail too
        return SIGPIPE_STATUS
    except (ValueError, OSError, ImportError, argparse.ArgumentError) as error:
        if os.environ.get("GPSSM_TRACEBACK"):
            raise
        _print_ending(f"error: {_with_flag(_one_line(error))}", error)
        return MISTAKE_STATUS
    return 0


def _run(command: str, arguments: list[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale lacks must not end the run
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        if command in COMMANDS:
            answer_early(command, arguments)
        dispatch(command, arguments)


def dispatch(command: str, arguments: list[str]) -> None:
    """Hand the arguments to the command's parser. Each branch imports for itself: Lightning alone takes seconds."""
    if command in TRAINER_COMMANDS:
        from gpssm_torch.cli import training

        training.run(command, arguments)
    elif command in MODEL_COMMANDS:
        from gpssm_torch.cli import verbs

        verbs.run(command, arguments)
    else:
        raise ValueError(f"There is no command {command!r}. Choose from: {', '.join(COMMANDS)}.")


def _usage() -> str:
    lines = [f"  {name:9} {description}" for name, description in COMMANDS.items()]
    return _USAGE.format(commands="\n".join(lines))


def _one_line(message: object) -> str:
    """A message can quote the user's file, whose control characters must not reach the terminal."""
    text = " ".join(str(message).split())
    return "".join(char if char.isprintable() else repr(char).strip("'") for char in text)


def _with_flag(message: str) -> str:
    """A reader's message names its Python argument, which here is a flag."""
    option = re.search(_READER_OPTION, message)
    if option is None:
        return message
    return f"{message} The flag is --data.{option['name']}."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gpssm: warning: {_one_line(message)}", file=sys.stderr)


def _print_ending(text: str, cause: BaseException) -> None:
    """Say why the command ended, with any notes on the exception, such as how to resume."""
    notes = getattr(cause, "__notes__", ())
    print(f"gpssm: {text}", *notes, file=sys.stderr)
