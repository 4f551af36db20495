"""The parser's page-long errors about flags and configs, cut down to the flag, the cause and a suggestion."""

import argparse
import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# The wordings of jsonargparse.
_UNKNOWN_NAME = (
    r"[Uu]nrecognized (?:arguments|option): (?P<word>\S+)"  # on the command line
    r"|(?:accept|[Oo]ption|[Kk]ey) .*?'(?P<key>[\w.]+)'"  # in a config, or within a group of flags
)
_KEY_OF_BAD_VALUE = r'key "(?P<key>[\w.]+)"'
_EXPECTED_CHOICES = r"Literal\[(.*?)\]"
_EXPECTED_TYPE = r"Expected an? (?:<class ')?(\w+)"
_GIVEN_VALUE = r"(?:Got|Given) value: (?P<value>.*)"

# The parser also tries a value as null, as a file and as an import, which a user need not hear of.
_UNMENTIONED_TYPES = {"NoneType", "typing", "config", "path", "dot"}

# For the flags whose type says nothing of how to write a value.
_EXAMPLE_VALUES = {
    "model.kernel": "gpytorch.kernels.MaternKernel --model.kernel.nu 1.5",
    "model.mean": "gpytorch.means.ConstantMean",
    "model.fixed": "'{observation_noise: 0.01}', with a space after the colon",
}


@contextmanager
def short_errors(command: str, flags: Iterable[str]) -> Iterator[None]:
    """Turn the parser's error into a short `ValueError`. A misspelt name is compared with the `flags`."""
    try:
        yield
    except argparse.ArgumentError as error:
        sentence = _shorten(str(error), flags)
        if not sentence.endswith("?"):
            sentence = sentence.rstrip(".") + "."
        raise ValueError(f"{sentence} See gpssm {command} --help.") from error


def _shorten(message: str, flags: Iterable[str]) -> str:
    unknown = re.search(_UNKNOWN_NAME, message)
    if unknown is not None:
        return _explain_unknown_name(unknown, flags)
    bad_value = re.search(_KEY_OF_BAD_VALUE, message)
    if bad_value is not None:
        return _explain_bad_value(bad_value["key"], message)
    return message


def _explain_unknown_name(unknown: re.Match[str], flags: Iterable[str]) -> str:
    word = unknown["word"]
    written = unknown["key"] if word is None else word
    name = written.partition("=")[0].lstrip("-")
    if word is not None and not word.startswith("-"):
        return f"{name!r} follows no flag. Give a file with --data.path, and join columns with commas."

    flags_by_last_part = {_last_part(flag): flag for flag in flags}
    closest = difflib.get_close_matches(_last_part(name), flags_by_last_part, n=1)
    if not closest:
        return f"{name!r} is not an option."
    return f"{name!r} is not an option. Did you mean --{flags_by_last_part[closest[0]]}?"


def _last_part(flag: str) -> str:
    return flag.rpartition(".")[2]


def _explain_bad_value(flag: str, message: str) -> str:
    if flag in _EXAMPLE_VALUES:
        return f"--{flag} cannot be read. Write it like {_EXAMPLE_VALUES[flag]}."
    own_choices = re.findall(_EXPECTED_CHOICES, message)[:1]  # any others are those of a list's items
    mentioned = own_choices + re.findall(_EXPECTED_TYPE, message)
    expected = [kind for kind in dict.fromkeys(mentioned) if kind not in _UNMENTIONED_TYPES]
    given = re.search(_GIVEN_VALUE, message)
    if not expected or given is None:
        return message
    return f"--{flag} takes {' or '.join(expected)}, got {given['value']!r}."
