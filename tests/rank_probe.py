import pytorch_lightning as pl
import torch


class Probe(pl.Callback):
    """Writes each rank's model, and the states that it last sampled."""

    def on_fit_end(self, trainer, module):
        members = {f"member {k}": member.transition.linear for k, member in enumerate(module.model.others)}
        torch.save(
            {**module.model.state_dict(), **members, "states": module.learner.last.z}, f"rank_{trainer.global_rank}.pt"
        )
