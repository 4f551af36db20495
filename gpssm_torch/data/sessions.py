"""Which session each trial belongs to. A session is a set of channels that were recorded together.

Trials say so in one of two ways. Their columns differ, by name or in number. Or they are *padded*: all have every
session's columns, with NaN in those of the others. Sessions are then the connected components of the graph that joins
two units if any trial observes both. Either way, a trial keeps only its own session's columns.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gpssm_torch.data.series import Membership, Names, Series, Session, all_names, blocks_of, total_width

MOST_SHOWN_NAMES = 6


def split_padded(series: Series, is_count: np.ndarray) -> Series:
    """With the sessions that its NaN show, if there are several. Only the channels that are counts (E,) connect."""
    if _observed_columns(series.outputs[0])[is_count].all():
        return series
    observed = np.stack([_observed_columns(trial) for trial in series.outputs])
    known = _components(observed, is_count, series.output_names)
    return series if len(known) < 2 else in_sessions(series, known)


def fewest_shared_units(series: Series, is_count: np.ndarray) -> int | None:
    """How many units hold a series of one session together where it is weakest, or None if all trials observe the same.

    The trials are joined one at a time, each time the one that shares most units with those so far.
    """
    if _observed_columns(series.outputs[0])[is_count].all():
        return None
    patterns = np.unique([_observed_columns(trial) & is_count for trial in series.outputs], axis=0)
    seen = patterns[patterns.sum(1).argmax()]
    overlaps: list[int] = []
    while True:
        patterns = patterns[(patterns & ~seen).any(1)]
        if not len(patterns):
            return min(overlaps, default=None)
        shared = (patterns & seen).sum(1)
        overlaps.append(int(shared.max()))
        seen = seen | patterns[shared.argmax()]


def in_sessions(series: Series, known: tuple[Session, ...], expected: Sequence[int] | None = None) -> Series:
    """With each trial in one of the `known` sessions. One that observes nothing goes to its `expected` session."""
    given = _membership(series)
    if given.known == known:
        return series
    matches = [_match(group, known) for group in given.known]
    _require_distinct(given.known, matches)
    outputs = []
    of_trial: list[int] = []
    padded = set()
    for trial, group in enumerate(given.of_trial):
        match = matches[group]
        if match is None:
            raise ValueError(_unknown_columns(given.known[group], known, _subject(series, trial)))
        number, order = match
        values = _taken(series.outputs[trial], order)
        padded.add(number is None)
        if number is None:
            previous = of_trial[-1] if of_trial else 0
            likeliest = expected[trial] if expected else previous
            number = _observing_session(values, known, likeliest, _subject(series, trial))
            values = _taken(values, known[number].columns)
        outputs.append(values)
        of_trial.append(number)
    if len(padded) > 1:
        raise ValueError("Some trials of y have every session's columns, and some only their own. Give all one way.")
    membership = Membership(known, tuple(of_trial), padded.pop())
    return replace(series, outputs=outputs, output_names=all_names(known), sessions=membership)


def with_new_sessions(series: Series, known: tuple[Session, ...]) -> tuple[Session, ...]:
    """The `known` sessions, and after them any others that the series has."""
    given = _membership(series)
    new: list[Session] = []
    for number, group in enumerate(given.known):
        if _match(group, known) is not None:
            continue
        trials = [trial for trial, its in zip(series.outputs, given.of_trial, strict=True) if its == number]
        observed = np.stack([_observed_columns(trial) for trial in trials])
        further = _further_columns(group, known, observed)
        names = None if group.names is None else tuple(group.names[column] for column in further)
        first = total_width((*known, *new))
        if len(further) == len(group.columns):
            found = [Session(tuple(further), names)]
        else:
            found = list(_components(observed[:, further], np.ones(len(further), bool), names))
        new += [session._replace(columns=tuple(first + c for c in session.columns)) for session in found]
    return (*known, *new)


def _membership(series: Series) -> Membership:
    """A series without sessions is one session."""
    if series.sessions is not None:
        return series.sessions
    everything = Session(tuple(range(series.output_dim)), series.output_names)
    return Membership((everything,), (0,) * len(series.outputs))


def _observed_columns(trial: np.ndarray) -> np.ndarray:
    """(E,): which columns hold any value."""
    observed = np.zeros(trial.shape[1], bool)
    for _, block in blocks_of(trial):
        observed |= ~np.isnan(block).all(0)
    return observed


def _taken(trial: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """These columns, without a copy if they are consecutive."""
    positions = np.asarray(columns)
    if (np.diff(positions) == 1).all():
        return trial[:, positions[0] : positions[-1] + 1]
    return trial[:, positions]


def _components(observed: np.ndarray, is_count: np.ndarray, names: Names) -> tuple[Session, ...]:
    """The sessions of trials that have `observed` (B, E) these columns, in the order of their first units."""
    num_trials, width = observed.shape
    trials, units = np.nonzero(observed & is_count)
    if not len(units):
        return (Session(tuple(range(width)), names),)
    size = width + num_trials  # a node for each column, and then one for each trial
    graph = coo_array((np.ones(len(units), bool), (units, width + trials)), shape=(size, size))
    _, component = connected_components(graph, directed=False)
    masks = np.stack([observed[component[width:] == each].any(0) for each in np.unique(component[units])])

    # A column that nothing observes stays beside its neighbour.
    placed = np.flatnonzero(masks.any(0))
    for column in np.flatnonzero(~masks.any(0)):
        neighbour = placed[np.abs(placed - column).argmin()]
        masks[masks[:, neighbour].argmax(), column] = True

    sessions = []
    for mask in masks:
        columns = tuple(np.flatnonzero(mask).tolist())
        sessions.append(Session(columns, None if names is None else tuple(names[column] for column in columns)))
    return tuple(sessions)


def _order(names: Names, wanted: Names) -> list[int] | None:
    """Where each of the `wanted` names is, if both sides have the same ones."""
    if names is None or wanted is None or sorted(names) != sorted(wanted):
        return None
    if names == wanted:  # also where a name repeats
        return list(range(len(names)))
    position = {name: index for index, name in enumerate(names)}
    return [position[name] for name in wanted]


def _match(group: Session, known: tuple[Session, ...]) -> tuple[int | None, Sequence[int]] | None:
    """The session that has the group's columns, or None for all sessions together, and the order to put them in."""
    candidates: list[tuple[int | None, Names, int]] = [
        (number, session.names, len(session.columns)) for number, session in enumerate(known)
    ]
    if len(known) > 1:
        candidates.append((None, all_names(known), total_width(known)))
    for number, names, _ in candidates:
        order = _order(group.names, names)
        if order is not None:
            return number, order

    width = len(group.columns)
    as_wide = [number for number, names, its in candidates if its == width and None in (names, group.names)]
    if len(as_wide) > 1:
        raise ValueError(
            f"y has {width} columns, as the sessions {as_wide} all do. Give it their names, pad it with NaN to all "
            f"{total_width(known)} channels, or use model.sessions()[{as_wide[0]}]."
        )
    return (as_wide[0], range(width)) if as_wide else None


def _require_distinct(groups: tuple[Session, ...], matches: list[tuple[int | None, Sequence[int]] | None]) -> None:
    """Columns with different names are different units, even if both sets are as wide as a session without names."""
    numbers = [match[0] for group, match in zip(groups, matches, strict=True) if match and group.names]
    if len(set(numbers)) < len(numbers):
        raise ValueError(
            "y has trials with different names for their columns, and the model has no names to tell them apart by. "
            "Pad them with NaN, or give arrays."
        )


def _observing_session(trial: np.ndarray, known: tuple[Session, ...], likeliest: int, subject: str) -> int:
    """The session that has all the columns that a padded trial observes."""
    observed = set(np.flatnonzero(_observed_columns(trial)).tolist())
    for number in (likeliest, *range(len(known))):
        if observed.issubset(known[number].columns):
            return number
    touched = [number for number, session in enumerate(known) if not observed.isdisjoint(session.columns)]
    raise ValueError(
        f"{subject} observes channels of the sessions {touched}, which the model never saw together. "
        "A trial belongs to one session: set the others' channels to NaN."
    )


def _further_columns(group: Session, known: tuple[Session, ...], observed: np.ndarray) -> list[int]:
    """The group's columns that are new: all of them, unless it pads the `known` sessions with further ones."""
    width = len(group.columns)
    names = all_names(known)
    if group.names is None or names is None:
        is_old = np.arange(width) < total_width(known)
    else:
        is_old = np.isin(group.names, names)
    has_all_old = is_old.sum() == total_width(known)
    are_apart = not (observed[:, is_old].any(1) & observed[:, ~is_old].any(1)).any()
    return np.flatnonzero(~is_old).tolist() if has_all_old and are_apart else list(range(width))


def _subject(series: Series, trial: int) -> str:
    return "y" if series.layout == "single" else f"Trial {trial} of y"


def _unknown_columns(group: Session, known: tuple[Session, ...], subject: str) -> str:
    shown = "" if group.names is None else f", beginning {list(group.names[:MOST_SHOWN_NAMES])},"
    widths = [len(session.columns) for session in known]
    return (
        f"{subject} has {len(group.columns)} column(s){shown} that are not those of any of the model's sessions, "
        f"which have {widths}. Give all of a session's columns, with NaN for an absent unit. "
        "fit(y, model=model) adds a new session."
    )
