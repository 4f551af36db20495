"""The optimiser of θ: Adam (Kingma and Ba, 2015), in place of Algorithm 1's gradient step."""

from collections.abc import Collection, Sequence
from typing import Any

import torch

from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.ssm import parameters
from gpssm_torch.ssm.member import Member

BETAS = (0.8, 0.98)  # shorter memories than Adam's defaults, which would outlast a run of a few hundred steps
INDUCING_STEP_SHARE = 0.2  # inducing points move more slowly than the other parameters, which are logarithms
BACKOFF = 0.7  # each recovery from a lost filter multiplies the step size by this


def make_adam(model: Member, gps: Sequence[SparseGP], fixed: Collection[str]) -> torch.optim.Adam:
    """Over all that is learned but the parameters named in `fixed`. A group's "pace" is its share of the step size."""
    tables = [parameters.quantities(view) for view in model.sessions()]
    excluded = {id(table[name].parameter) for table in tables for name in fixed}
    if model.physics:
        # Known physics is solved at the start, as the linear part is in each step. Adam's steps would wreck it.
        excluded.update(id(parameter) for parameter in model.physics.parameters())

    inducing_ids = {id(gp.variational_strategy.inducing_points) for gp in gps}
    inducing_points = []
    others = [torch.zeros(1, device=model.device, requires_grad=True)]  # a dummy, as Adam refuses an empty list
    for parameter in model.parameters():
        if not parameter.requires_grad or id(parameter) in excluded:
            continue
        if id(parameter) in inducing_ids:
            inducing_points.append(parameter)
        else:
            others.append(parameter)

    groups = [{"params": others, "pace": 1.0}, {"params": inducing_points, "pace": INDUCING_STEP_SHARE}]
    return torch.optim.Adam(groups, betas=BETAS, fused=model.device.type == "cpu")


def set_step_size(optimizer: Any, learning_rate: float, share: float, recoveries: int) -> None:
    """Set λ to the schedule's `share` of the `learning_rate`, in an optimiser from `make_adam` or a wrapper of one."""
    for group in optimizer.param_groups:
        group["lr"] = learning_rate * group["pace"] * share * BACKOFF**recoveries
