"""Which sessions a fit has, and a copy of a given model that has a likelihood for each of them."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpssm_torch.data.arrays import columns_differ
from gpssm_torch.data.series import Series, Session, all_names
from gpssm_torch.data.sessions import in_sessions, split_padded, with_new_sessions
from gpssm_torch.model import GPSSM
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.linear import LinearLikelihood
from gpssm_torch.ssm.likelihoods.sessions import SessionLikelihood
from gpssm_torch.training.settings import Settings
from gpssm_torch.training.starts.build import build_likelihood, for_channels


def obstacle_to_sessions(likelihood: Likelihood, settings: Settings) -> str | None:
    """Why there cannot be a likelihood like this one for each session, if there cannot."""
    if not likelihood.counts:
        return "the likelihood is not for counts"
    if type(likelihood) not in (LinearLikelihood, SessionLikelihood):
        return "the emission is not linear"
    if "emission_matrix" in (settings.fixed or {}):
        return "emission_matrix is fixed"
    return None


def read_for_fit(model: GPSSM, y: Any, inputs: Any) -> Series:
    """Data as a model that has read some before reads them. They may bring sessions that it does not have yet."""
    if obstacle_to_sessions(model.likelihood, Settings()) is not None:
        return model.checked(y, inputs)
    if _keeps_its_sessions(model):
        return _among_known(model.read(y, inputs, by_columns=True), model)
    return model.read(y, inputs, by_columns=columns_differ(y))


def find_sessions(read: Callable[[bool], Series], series: Series, settings: Settings, given: GPSSM | None) -> Series:
    """The `series` in its sessions, or without any. `read` reads the data again, by their sets of columns or not."""
    if given is None and settings.likelihood == "gaussian" and series.sessions is None:
        return series
    likelihood = build_likelihood(settings, series, 1) if given is None else given.likelihood
    obstacle = obstacle_to_sessions(likelihood, settings)
    if obstacle is not None and series.sessions is not None:
        return _without_sessions(read, obstacle)
    if obstacle is not None:
        return series
    if given is not None and _keeps_its_sessions(given):
        return _among_known(series, given)
    if series.sessions is not None or likelihood.output_dim != series.output_dim:
        return series
    return split_padded(series, likelihood.count_channels.cpu().numpy())


def with_sessions(given: GPSSM, series: Series) -> tuple[GPSSM, list[int]]:
    """The model with a likelihood for each of the series' sessions, and the numbers of those that are new to it.

    Other sessions depend on the states as they are. So if any is absent from the data, the dynamics are held still,
    as that session's likelihood is. `record["held_still"]` names these modules.
    """
    model = copy.deepcopy(given).cpu()
    model.record.pop("held_still", None)
    model.notice_freezing()
    if series.sessions is None:
        return model, []
    known = series.sessions.known
    num_old = len(given.known_sessions) if _keeps_its_sessions(given) else 0
    for member in model.mixture.members:
        parts = [view.likelihood for view in member.sessions()][:num_old]
        for session in known[num_old:]:
            parts.append(_likelihood_for(session, member.sessions()[-1].likelihood, given, is_share=not num_old))
        member.likelihood = SessionLikelihood(parts, known).to(member.device)
        member.output_names = all_names(known)

    absent = [number for number, trials in enumerate(series.trials_by_session()) if not trials]
    if absent and model.record:
        names = ["transition", *(f"likelihood.sessions.{number}" for number in absent)]
        model.record["held_still"] = [name for name in names if not model.get_submodule(name).is_frozen]
        hold_still(model, True)
    return model, list(range(num_old, len(known)))


def hold_still(model: GPSSM, held: bool) -> None:
    """Freeze the modules that the fit holds of its own accord, or release them."""
    for member in model.mixture.members:
        for name in model.record.get("held_still", ()):
            member.get_submodule(name).requires_grad_(not held)


def _keeps_its_sessions(model: GPSSM) -> bool:
    """Otherwise its likelihood is a pattern for those of the data's sessions."""
    return bool(model.record) or model.likelihood.is_frozen or isinstance(model.likelihood, SessionLikelihood)


def _among_known(series: Series, model: GPSSM) -> Series:
    known = model.known_sessions
    if series.sessions is not None and len(series.sessions.known) > 1 and series.sessions.known[: len(known)] == known:
        return series
    series = in_sessions(series, with_new_sessions(series, known))
    (first, *others) = series.by_session()
    return series if others else replace(first, layout=series.layout)


def _without_sessions(read: Callable[[bool], Series], obstacle: str) -> Series:
    """Columns that are only numbered differently can still be matched by position."""
    remedy = f"Trials whose columns differ can be sessions, but not here: {obstacle}."
    try:
        series = read(False)
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None
    if series.sessions is not None:
        raise ValueError(remedy)
    return series


def _likelihood_for(session: Session, pattern: Likelihood, given: GPSSM, is_share: bool) -> Likelihood:
    """An untrained likelihood like the `pattern`. If that `is_share`d out among sessions, it has all their channels."""
    families = pattern.stored_form()["family"]
    if isinstance(families, str):
        return for_channels(pattern, families, len(session.columns))
    if is_share and len(families) > max(session.columns):
        return for_channels(pattern, [families[column] for column in session.columns], len(session.columns))
    # A column keeps the family that its name had, and the others are units.
    by_name = dict(zip(given.known_sessions[-1].names or (), families, strict=False))
    ((usual, _),) = Counter(families).most_common(1)
    names = session.names or ("",) * len(session.columns)
    return for_channels(pattern, [by_name.get(name, usual) for name in names], len(session.columns))
