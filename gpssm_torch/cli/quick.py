"""What the command can say before it imports PyTorch, which takes seconds: its help, and that a file is missing."""

from pathlib import Path

from gpssm_torch.cli.commands import MODEL_COMMANDS

HELP = Path(__file__).with_name("help")  # as the parsers print it. `scripts/store_help.py` writes it
EXAMPLES = Path(__file__).parents[1] / "configs"


def find_config(name: str) -> Path:
    """A file, or else the packaged example of that name, so that examples work from any install."""
    if Path(name).exists():
        return Path(name)
    examples = {path.stem: path for path in EXAMPLES.glob("*.yaml")}
    if Path(name).stem not in examples or Path(name).parent.name not in ("", "configs"):
        raise ValueError(
            f"There is no config {name}. Give a YAML file, or one of the examples: {', '.join(sorted(examples))}."
        )
    return examples[Path(name).stem]


def answer_early(command: str, arguments: list[str]) -> None:
    if arguments in (["-h"], ["--help"]):
        print((HELP / f"{command}.txt").read_text("utf-8"), end="")
        raise SystemExit(0)
    if {"-h", "--help", "--print_config"} & set(arguments):
        return
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--") else [word])]
    flags = dict(zip(words, words[1:], strict=False))
    for name in filter(None, map(flags.get, ("--config", "-c"))):
        find_config(name)
    leading = words[: next((k for k, word in enumerate(words) if word.startswith("-")), len(words))]
    model, table, *_ = [*leading, None, None] if command in MODEL_COMMANDS else (None, None)
    if model and not Path(model).exists():
        raise FileNotFoundError(f"There is no model at {model}. `gpssm fit` prints where it writes one.")
    if (path := table or flags.get("--data.path")) not in (None, "null") and not Path(str(path)).expanduser().exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path, which is relative to {Path.cwd()}.")
