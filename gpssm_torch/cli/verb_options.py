"""The flags of the commands that take a saved model and a table."""

from dataclasses import fields
from typing import Any, NamedTuple

from jsonargparse import ActionYesNo, ArgumentParser, Namespace

from gpssm_torch.cli.commands import MODEL_COMMANDS, REPORT_FILE
from gpssm_torch.cli.parser_errors import short_errors
from gpssm_torch.cli.quick import with_paths_joined
from gpssm_torch.cli.short_help import DATA_GROUP, use_short_help
from gpssm_torch.io.source import Source


class _Flag(NamedTuple):
    name: str
    type_hint: Any
    default: Any
    description: str


_FLAGS: dict[str, list[_Flag]] = {
    "forecast": [
        _Flag("horizon", int | None, None, "Rows to forecast. Default is the rest of the table."),
        _Flag(
            "start", int | None, None, "The first row to forecast, from 0. Default is the one after the last output."
        ),
        _Flag("num_samples", int, 256, "Sampled paths."),
    ],
    "smooth": [_Flag("num_samples", int, 50, "Sampled paths.")],
    "simulate": [
        _Flag("steps", int | None, None, "Rows to simulate. Default is as many as the table has."),
        _Flag("num_samples", int, 256, "Sampled paths."),
    ],
    "score": [_Flag("num_particles", int | None, None, "Use a particle filter of this size.")],
    "update": [_Flag("forgetting", float, 1.0, "What is known fades by this factor at every row, such as 0.999.")],
    "report": [
        _Flag("condition", str | int | float | None, None, "Of a population's flow field. Default is the commonest."),
    ],
}
_CSV_OUTPUT = "The CSV file to write. Default is standard output."
_OTHER_OUTPUTS = {
    "update": "The file for the updated model. Default is the one it came from.",
    "report": f"The HTML file to write. Default is {REPORT_FILE}.",
}


def parse(command: str, arguments: list[str]) -> Namespace:
    """The options of one of the `MODEL_COMMANDS`."""
    flag_names = [flag.name for flag in _FLAGS[command]]
    flag_names += ["output", "seed"]
    flag_names += [f"data.{field.name}" for field in fields(Source)]
    parser = _make_parser(command)
    with short_errors(command, flag_names):
        # Before the model, the words after --data.path are its file and then the model.
        has_model_first = bool(arguments) and not arguments[0].startswith("-")
        return parser.parse_args(with_paths_joined(arguments) if has_model_first else arguments)


def _make_parser(command: str) -> ArgumentParser:
    parser = ArgumentParser(prog=f"gpssm {command}", exit_on_error=False)
    parser.add_argument("model", help="A model file, a checkpoint, or a run's folder.")
    parser.add_argument("table", nargs="*", help="The data. Its columns are found under the names used in training.")
    parser.add_argument("--output", type=str | None, help=_OTHER_OUTPUTS.get(command, _CSV_OUTPUT))
    for flag in _FLAGS[command]:
        parser.add_argument(f"--{flag.name}", type=flag.type_hint, default=flag.default, help=flag.description)
    if command == "update":
        parser.add_argument(
            "--new_sequence", action=ActionYesNo, default=False, help="The table does not continue the last one."
        )
    if command != "report":
        parser.add_argument("--seed", type=int, default=0, help="For the random numbers.")

    head = f"usage: gpssm {command} MODEL [TABLE ...] [--OPTION VALUE ...]\n\n{MODEL_COMMANDS[command]}"
    descriptions = {action.dest: action.help or "" for action in parser._actions if action.dest != "help"}
    use_short_help(parser, head, descriptions, DATA_GROUP)
    parser.add_class_arguments(Source, "data")
    return parser
