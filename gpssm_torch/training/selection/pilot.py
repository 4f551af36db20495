"""The pilot: the few thousand rows on which all the candidates are tried."""

from collections.abc import Callable

import numpy as np
import torch

from gpssm_torch.data.series import Series, Window, column_moments
from gpssm_torch.ssm.member import Member
from gpssm_torch.svi import segments
from gpssm_torch.training.refine.convert import dof_of
from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.estimate import Rows
from gpssm_torch.training.refine.noises import KnownNoises, Noises
from gpssm_torch.training.refine.rows import standard_rows
from gpssm_torch.training.selection.candidates import STEPS, CandidateFactory
from gpssm_torch.training.selection.validation import Scheme
from gpssm_torch.training.settings import Settings

# A plant's pilot. Each of these trades time for a surer ranking.
PILOT_ROWS = 3000
ROWS_PER_PARAMETER = 20
TIME_CONSTANTS = 30  # of the slowest mode
MOST_SLOW_VALUES = 60_000  # rows times states that a slow mode can ask for

# A series' pilot.
RECENT_ROWS = 5000
CYCLES = 3  # of the longest stated period
LEAST_OBSERVED_SHARE = 0.1  # of the recent rows, or else earlier ones stand in


def rows_for(model: Member, size: int) -> int:
    """How many rows it takes to judge linear models of `size` states."""
    num_parameters = size * (size + model.transition.input_dim + 3)
    return max(PILOT_ROWS, ROWS_PER_PARAMETER * num_parameters)


def pilot_rows(model: Member) -> int:
    """A plant's pilot must be long beside the slowest mode, or it cannot judge a free run. Few states make that cheap.

    With many states, it must also be long beside the number of parameters.
    """
    size = model.transition.state_dim
    radius = float(torch.linalg.eigvals(model.transition.linear[:, :size]).abs().max())
    for_slow_mode = min(TIME_CONSTANTS / max(1 - radius, 1e-6), MOST_SLOW_VALUES / size)
    return int(max(rows_for(model, size), for_slow_mode))


def recent(series: Series, settings: Settings) -> Series:
    """A series' last few thousand rows, or enough for the longest period. If gaps spoil them, some from all over."""
    longest_period = max(settings.stated_periods or [0])
    wanted = int(max(RECENT_ROWS, CYCLES * longest_period))
    room = wanted
    windows = []
    for trial, length in reversed(list(enumerate(series.lengths))):
        if room <= 1:
            break
        windows.append(Window(trial, max(0, length - room), length))
        room -= length
    tail = series.select(windows[::-1])
    is_cut = room < 0
    if is_cut and column_moments(tail.outputs).observed.max() < LEAST_OBSERVED_SHARE * wanted:
        return segments.stretches(series, wanted, 2)
    return tail


def factory_for(
    model: Member, series: Series, settings: Settings, make_scheme: Callable[[Rows], Scheme], most_rows: int
) -> CandidateFactory:
    """On at most so many rows of the series, with nothing fixed and no priors."""
    free_noises = Noises(np.zeros(0), np.full(series.output_dim, np.nan))
    return CandidateFactory(
        rows=standard_rows(model, series, most_rows),
        make_scheme=make_scheme,
        descent=Descent(settings.stable),
        known=KnownNoises(free_noises, lambda noises: 0.0),
        dof=dof_of(model),
        identity=model.likelihood.gp is None,
        num_inducing=settings.num_inducing,
        steps=min(STEPS, settings.max_steps),
    )
