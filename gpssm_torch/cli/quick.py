"""What the command can say before it imports PyTorch, which takes seconds: its help, and that a file is missing."""

import json
from itertools import pairwise, takewhile
from pathlib import Path

from gpssm_torch.cli.commands import MODEL_COMMANDS

HELP = Path(__file__).with_name("help")  # as the parsers print it. `scripts/store_help.py` writes it
EXAMPLES = Path(__file__).parents[1] / "configs"
CONFIG_FLAGS = ("--config", "-c")
PATH_FLAG = "--data.path"


def find_config(name: str) -> Path:
    """A file, or else the packaged example of that name, so that examples work from any install."""
    path = Path(name)
    if path.exists():
        return path
    examples = {example.stem: example for example in EXAMPLES.glob("*.yaml")}
    if path.stem in examples and path.parent.name in ("", "configs"):
        return examples[path.stem]
    listing = ", ".join(sorted(examples))
    raise ValueError(f"There is no config {name}. Give a YAML file, or one of the examples: {listing}.")


def answer_early(command: str, arguments: list[str]) -> None:
    """Print the help and exit, or raise if a file is missing. Otherwise the arguments are the parser's to judge."""
    if arguments in (["-h"], ["--help"]):
        print((HELP / f"{command}.txt").read_text("utf-8"), end="")
        raise SystemExit(0)
    only_prints = any(flag in arguments for flag in ("-h", "--help", "--print_config"))
    if not only_prints:
        _require_files(command, _split_at_equals(arguments))


def _split_at_equals(arguments: list[str]) -> list[str]:
    """Make two words of each `--flag=value`."""
    words = []
    for argument in arguments:
        if argument.startswith("--"):
            words += argument.split("=", 1)
        else:
            words.append(argument)
    return words


def _require_files(command: str, words: list[str]) -> None:
    word_after = dict(pairwise(words))
    for flag in CONFIG_FLAGS:
        if word_after.get(flag):
            find_config(word_after[flag])

    tables = []
    for position, word in enumerate(words):
        if word == PATH_FLAG:
            tables = _until_flag(words[position + 1 :])
    if command in MODEL_COMMANDS:
        positionals = iter(_until_flag(words))  # MODEL [TABLE ...]
        model = next(positionals, None)
        if model and not Path(model).exists():
            raise FileNotFoundError(f"There is no model at {model}. `gpssm fit` prints where it writes one.")
        tables = list(positionals) or (tables if model else tables[:1])
    for table in tables:
        is_for_parser = table == "null" or table.startswith("[")  # a list, as YAML writes it
        if not is_for_parser and not Path(table).expanduser().exists():
            raise FileNotFoundError(f"There is no file {table}. Check the path, which is relative to {Path.cwd()}.")


def _until_flag(words: list[str]) -> list[str]:
    return list(takewhile(lambda word: not word.startswith("-"), words))


def with_paths_joined(arguments: list[str]) -> list[str]:
    """Several files after `--data.path`, as a shell gives them for a pattern, as the one list that the parser takes."""
    joined = []
    position = 0
    while position < len(arguments):
        joined.append(arguments[position])
        position += 1
        paths = _until_flag(arguments[position:])
        if joined[-1] == PATH_FLAG and len(paths) > 1:
            joined.append(json.dumps(paths, ensure_ascii=False))
            position += len(paths)
    return joined
