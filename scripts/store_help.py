"""Writes each command's help into the package, from where it prints at once. Run it after changing an option."""

from contextlib import redirect_stdout, suppress

from gpssm_torch.cli import dispatch
from gpssm_torch.cli.commands import MODEL_COMMANDS, TRAINER_COMMANDS
from gpssm_torch.cli.quick import HELP

if __name__ == "__main__":
    HELP.mkdir(exist_ok=True)
    for command in TRAINER_COMMANDS | MODEL_COMMANDS:
        with (HELP / f"{command}.txt").open("w", encoding="utf-8") as file, redirect_stdout(file), suppress(SystemExit):
            dispatch(command, ["--help"])
