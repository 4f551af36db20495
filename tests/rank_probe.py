import pytorch_lightning as pl
import torch


class Probe(pl.Callback):
    """Writes each rank's model, and the states that it last sampled."""

    def on_fit_end(self, trainer, module):
        torch.save({**module.model.state_dict(), "states": module.learner.last.z}, f"rank_{trainer.global_rank}.pt")
