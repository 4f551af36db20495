import pytorch_lightning as pl
import torch

from gpssm_torch.training.refine import estimate
from gpssm_torch.training.selection import finalists, pool


class Probe(pl.Callback):
    """Writes each rank's model, and the states that it last sampled."""

    def on_fit_end(self, trainer, module):
        members = {f"member {k}": member.transition.linear for k, member in enumerate(module.model.others)}
        torch.save(
            {**module.model.state_dict(), **members, "states": module.learner.last.z}, f"rank_{trainer.global_rank}.pt"
        )


class LongProbe(Probe):
    """Also makes a few hundred rows count as a long record."""

    def setup(self, trainer, module, stage):
        estimate.LONG_RECORD = finalists.LONG_RECORD = 300
        pool.pilot_rows = lambda model: 200
