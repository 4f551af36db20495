"""What to call each trial's condition, and which of them the user means."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpssm_torch.data.frames import names_before_coding
from gpssm_torch.data.series import Series
from gpssm_torch.model import GPSSM
from gpssm_torch.report.names import input_name

MOST_LISTED_CONDITIONS = 12  # in a message


def conditions_from_inputs(model: GPSSM, series: Series) -> list[str]:
    """A name for each trial, from the inputs that no trial changes: "left", or "side = left, contrast = 0.5"."""
    is_constant = np.all([np.ptp(inputs, axis=0) == 0 for inputs in series.inputs], 0)
    first_rows = np.array([inputs[0] for inputs in series.inputs])
    categories = model.transition.conventions.categories
    if len(categories) == 1 and is_constant.all():
        (words,) = categories.values()
        if series.input_dim == len(words) - 1:  # they are the only input, which may have no name
            return _decoded(first_rows, words)

    coded_names = [input_name(model, column) for column in range(series.input_dim)]
    descriptions = []
    for name in names_before_coding(coded_names, categories):
        columns = [
            column for column, coded in enumerate(coded_names) if names_before_coding([coded], categories) == [name]
        ]
        if not is_constant[columns].all():
            continue
        if name in categories:
            values = _decoded(first_rows[:, columns], categories[name])
        else:
            values = [f"{value:g}" for value in first_rows[:, columns[0]]]
        descriptions.append([f"{name} = {value}" for value in values])
    return [", ".join(parts[trial] for parts in descriptions) for trial in range(len(first_rows))]


def _decoded(indicators: np.ndarray, words: list[str]) -> list[str]:
    """There is an indicator (B, K) for each word but the first, which wins if none is set."""
    return [words[int(np.r_[0.5, row].argmax())] for row in indicators]


def commonest(names: Sequence[str]) -> str:
    return max(sorted(set(names)), key=Counter(names).__getitem__)


def chosen(wanted: Any, names: Sequence[str]) -> str:
    """The one of the `names` that is meant. "side=left" and "left" both mean "side = left"."""
    if isinstance(wanted, list | tuple | np.ndarray):
        wanted = ", ".join(map(str, wanted))
    distinct = sorted(set(names))
    if str(wanted) in distinct:
        return str(wanted)
    wanted_words = _words(str(wanted))
    for name in distinct:
        without_labels = [word for part in name.split(", ") for word in _words(part.rpartition(" = ")[2])]
        if wanted_words in (_words(name), without_labels):
            return name
    _, has_label, value = str(wanted).partition("=")
    if has_label and value.strip() in distinct:  # a lone input of words goes by its words alone
        return value.strip()
    if distinct == [""]:
        raise ValueError(f"There is no condition {wanted!r}: no input stays the same through each trial.")
    listed = "; ".join(distinct[:MOST_LISTED_CONDITIONS]) + ("; …" if len(distinct) > MOST_LISTED_CONDITIONS else "")
    raise ValueError(f"There is no condition {wanted!r}. The trials have: {listed}.")


def _words(text: str) -> list[str]:
    """In lower case, and with one spelling for each number."""
    words = []
    for word in re.findall(r"[^\s,=]+", text.casefold()):
        with suppress(ValueError):
            word = f"{float(word):g}"
        words.append(word)
    return words
