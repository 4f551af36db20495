"""The rows on which all the candidates are tried."""

import torch

from gpssm_torch.data.series import Series
from gpssm_torch.ssm.member import Member
from gpssm_torch.training.refine.convert import dof_of
from gpssm_torch.training.refine.descent import Descent
from gpssm_torch.training.refine.rows import standard_rows
from gpssm_torch.training.selection.candidates import STEPS, CandidateFactory
from gpssm_torch.training.settings import Settings

PILOT_ROWS = 3000  # every candidate sees this many, and the best go on to more
ROWS_PER_PARAMETER = 20
MEMORIES = 30  # time constants of the slowest mode
SLOW_VALUES = 60_000  # rows times states that a slow mode can ask for


def rows_for(model: Member, size: int) -> int:
    """How many rows it takes to judge linear models of `size` states."""
    return max(PILOT_ROWS, ROWS_PER_PARAMETER * size * (size + model.transition.input_dim + 3))


def pilot_rows(model: Member) -> int:
    """The pilot must be long beside the slowest mode, or it cannot judge a free run. That is cheap with few states.

    With many states, it must also be long beside the number of parameters.
    """
    size = model.transition.state_dim
    radius = float(torch.linalg.eigvals(model.transition.linear[:, :size]).abs().max())
    return int(max(rows_for(model, size), min(MEMORIES / max(1 - radius, 1e-6), SLOW_VALUES / size)))


def factory_for(model: Member, series: Series, settings: Settings, most: int = PILOT_ROWS) -> CandidateFactory:
    """On the pilot rows, with nothing known."""
    rows, steps = standard_rows(model, series, most), min(STEPS, settings.max_steps)
    return CandidateFactory(
        rows, Descent(settings.stable), None, dof_of(model), model.likelihood.gp is None, settings.num_inducing, steps
    )
