"""Short messages for mistakes in flags and configs."""

import argparse
import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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
        elif key := re.search(r'key "([\w.]+)"', text):
            expected = dict.fromkeys(re.findall(r"Expected an? (?:<class '|typing\.Literal)?(\[.*?\]|\w+)", text))
            given = re.search(r"(?:Got|Given) value: (.*)", text)
            wanted = " or ".join(kind for kind in expected if kind != "NoneType")
            text = f"--{key[1]} takes {wanted}, got {given[1]!r}." if wanted and given else text
        raise ValueError(f"{text} See gpssm {command} --help.") from error
