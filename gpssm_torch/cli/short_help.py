"""A line or two of help for each flag, in place of the parser's help, which lists every subclass of every class."""

import argparse
import textwrap
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin

DESCRIPTION_COLUMN = 32
LINE_WIDTH = 100

DATA_GROUP = {"data.": "The data. A column is named, or given by its position from 0. Separate several with commas."}


def use_short_help(parser: Any, head: str, descriptions: Mapping[str, str], groups: Mapping[str, str]) -> None:
    """Replace the parser's help with the `head`, the flags that have `descriptions`, and then the `groups`.

    `groups` gives a title to each prefix whose flags are all to be shown.
    """

    def format_help() -> str:
        actions = {action.dest: action for action in parser._actions if not action.dest.endswith(".help")}
        lines = [head, ""]
        lines += [_entry(actions[name], description) for name, description in descriptions.items()]
        for prefix, title in groups.items():
            lines += ["", title]
            lines += [_entry(action, action.help or "") for name, action in actions.items() if name.startswith(prefix)]
        return "\n".join(lines) + "\n"

    parser.format_help = format_help


def _entry(action: argparse.Action, description: str) -> str:
    """A flag with its default, and its description beside it or, if there is no room, below."""
    choices = _choices(action)
    if len(choices) > 1:
        description += f" Choices: {' '.join(choices)}"
    indent = " " * DESCRIPTION_COLUMN
    paragraph = textwrap.fill(
        " ".join(description.split()), LINE_WIDTH, initial_indent=indent, subsequent_indent=indent
    )

    long_flags = [flag for flag in action.option_strings if flag.startswith("--")]
    name = long_flags[0] if long_flags else action.dest.upper()
    label = f"  {name}" if action.default is None else f"  {name} [{action.default}]"
    if len(label) < DESCRIPTION_COLUMN:
        return label.ljust(DESCRIPTION_COLUMN) + paragraph.lstrip()
    return f"{label}\n{paragraph}"


def _choices(action: argparse.Action) -> list[str]:
    if action.choices:
        return [str(choice) for choice in action.choices]
    return list(dict.fromkeys(_literal_values(getattr(action, "_typehint", None))))


def _literal_values(hint: Any) -> list[str]:
    """Those of every `Literal` within a type hint."""
    if get_origin(hint) is Literal:
        return [str(value) for value in get_args(hint)]
    values = []
    for part in get_args(hint):
        values += _literal_values(part)
    return values
