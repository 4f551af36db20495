"""What the command can say before it imports PyTorch, which takes seconds: its help, and that a file is missing."""

from itertools import pairwise, takewhile
from pathlib import Path

from gpssm_torch.cli.commands import MODEL_COMMANDS

HELP = Path(__file__).with_name("help")  # as the parsers print it. `scripts/store_help.py` writes it
EXAMPLES = Path(__file__).parents[1] / "configs"
CONFIG_FLAGS = ("--config", "-c")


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

    table = word_after.get("--data.path")
    if command in MODEL_COMMANDS:
        positionals = takewhile(lambda word: not word.startswith("-"), words)  # MODEL [TABLE]
        model = next(positionals, None)
        if model and not Path(model).exists():
            raise FileNotFoundError(f"There is no model at {model}. `gpssm fit` prints where it writes one.")
        table = next(positionals, None) or table
    if table is not None and table != "null" and not Path(table).expanduser().exists():
        raise FileNotFoundError(f"There is no file {table}. Check the path, which is relative to {Path.cwd()}.")
