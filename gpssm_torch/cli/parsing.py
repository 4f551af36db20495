"""What the parser says, made short: its help, and its errors about flags and configs."""

import argparse
import difflib
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, get_args, get_origin

COLUMN = 32  # where a flag's description starts
DATA_HELP = {"data.": "The data. A column is named, or given by its position from 0. Separate several with commas."}
UNSAID = {"NoneType", "typing", "config", "path", "dot"}  # the parser also tries a value as a file and as an import
EXAMPLES = {
    "model.kernel": "gpytorch.kernels.MaternKernel --model.kernel.nu 1.5",
    "model.mean": "gpytorch.means.ConstantMean",
    "model.fixed": "'{observation_noise: 0.01}', with a space after the colon",
}


@contextmanager
def explained(command: str, flags: Iterable[str]) -> Iterator[None]:
    """Cut the parser's page-long errors down to the flag, the cause and a suggestion."""
    try:
        yield
    except argparse.ArgumentError as error:
        text = str(error)
        if unknown := re.search(
            r"[Uu]nrecognized (?:arguments|option): (\S+)|(?:accept|[Oo]ption|[Kk]ey) .*?'([\w.]+)'", text
        ):
            name = (unknown[1] or unknown[2]).partition("=")[0].lstrip("-")
            leaves = {flag.rpartition(".")[2]: flag for flag in flags}
            close = difflib.get_close_matches(name.rpartition(".")[2], leaves, 1)
            text = f"{name!r} is not an option." + (f" Did you mean --{leaves[close[0]]}?" if close else "")
            if unknown[1] and not unknown[1].startswith("-"):
                text = f"{name!r} follows no flag. Give a file with --data.path, and join columns with commas."
        elif key := re.search(r'key "([\w.]+)"', text):
            choices = re.findall(r"Literal\[(.*?)\]", text)
            kinds = re.findall(r"Expected an? (?:<class ')?(\w+)", text)
            given = re.search(r"(?:Got|Given) value: (.*)", text)
            wanted = " or ".join(kind for kind in dict.fromkeys(choices + kinds) if kind not in UNSAID)
            text = f"--{key[1]} takes {wanted}, got {given[1]!r}." if wanted and given else text
            if key[1] in EXAMPLES:
                text = f"--{key[1]} cannot be read. Write it like {EXAMPLES[key[1]]}."
        raise ValueError(f"{text.rstrip('.')}{'.' * (text[-1] != '?')} See gpssm {command} --help.") from error


def _choices(hint: Any) -> list[str]:
    if get_origin(hint) is Literal:
        return list(map(str, get_args(hint)))
    return [choice for part in get_args(hint) for choice in _choices(part)]


def _entry(action: argparse.Action, text: str) -> str:
    choices = list(map(str, action.choices or _choices(getattr(action, "_typehint", None))))
    text += f" Choices: {' '.join(choices)}" if len(choices) > 1 else ""
    name = next((flag for flag in action.option_strings if flag.startswith("--")), action.dest.upper())
    name += "" if action.default is None else f" [{action.default}]"
    lead, indent = f"  {name:{COLUMN - 3}} ", " " * COLUMN
    wrapped = textwrap.fill(" ".join(text.split()), 100, initial_indent=indent, subsequent_indent=indent)
    return lead + wrapped.lstrip() if len(lead) <= COLUMN else f"{lead.rstrip()}\n{wrapped}"


def use_short_help(parser: Any, head: str, texts: Mapping[str, str], groups: Mapping[str, str]) -> None:
    """Replace the parser's help, which lists every subclass of every class, with a line or two for each flag.

    `texts` describes flags by name, and `groups` gives a title to each prefix whose flags are all to be shown.
    """

    def format_help() -> str:
        actions = {action.dest: action for action in parser._actions if not action.dest.endswith(".help")}
        lines = [head, "", *(_entry(actions[name], text) for name, text in texts.items())]
        for prefix, title in groups.items():
            members = (action for name, action in actions.items() if name.startswith(prefix))
            lines += ["", title, *(_entry(action, action.help or "") for action in members)]
        return "\n".join(lines) + "\n"

    parser.format_help = format_help
