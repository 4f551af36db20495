"""Going back to an earlier model when the filter has lost the state.

When the process noise collapses, a filter that misses the state once never finds it again, and a step on its samples
would ruin the model. The sign is a bound that is not finite, or has fallen far. Training then goes on from a saved
model, with more process noise and shorter steps.
"""

import math
from typing import Any, TypedDict

import torch
from torch import Tensor

from gpssm_torch.ssm.member import Member
from gpssm_torch.svi.segments import Minibatch

SAVE_EVERY = 10  # steps: the cost of copying the model, against the steps that a recovery repeats
MOST_RECOVERIES = 5  # by then the process noise has been raised by a factor of e⁵, and more is unlikely to help
LOST_FALL = 2.0  # in nats per row and channel: far more than sampling noise moves the bound


class TrainingError(ValueError):
    """Training failed, and the message says what to change."""


class SoundModel(TypedDict):
    """A model whose filter kept track of the state. Checkpoints store it, under these keys."""

    bound: float  # per row
    rows: int  # how many the series had
    judged: bool  # whether later bounds are judged against this one, which ends once the noise has been raised
    tensors: dict[str, Tensor]


class Recovery:
    """Saves `model` every few sound steps, and restores it."""

    def __init__(self, model: Member) -> None:
        self.model = model
        self.count = 0  # of the recoveries so far
        self.sound_steps = 0
        self.saved: SoundModel | None = None

    def is_sound(self, bound: float, minibatch: Minibatch) -> bool:
        """Whether a sweep of the `minibatch` with this `bound` per row kept track of the state."""
        if not math.isfinite(bound):
            return False
        if self.saved is None or not self.saved["judged"]:
            return True
        same_rows = self.saved["rows"] == (minibatch.weights == 1).sum()
        if not same_rows:  # bounds on other rows cannot be compared
            return True
        channels = max(session.likelihood.output_dim for session in self.model.sessions())
        return bound > self.saved["bound"] - LOST_FALL * channels

    def note_sound_step(self, bound: float, num_rows: int) -> None:
        """Call this before the step changes the model."""
        if self.sound_steps % SAVE_EVERY == 0:
            tensors = {name: value.clone() for name, value in self.model.state_dict().items()}
            self.saved = SoundModel(bound=bound, rows=num_rows, judged=True, tensors=tensors)
        self.sound_steps += 1

    @torch.no_grad()
    def roll_back(self) -> float:
        """Restore the saved model with e times the process noise for each recovery so far. Returns its bound."""
        self.count += 1
        if self.saved is None or self.count > MOST_RECOVERIES:
            raise TrainingError(
                "Training failed: the filter lost the state, or a factorisation failed, and backing off did not help. "
                'For outliers, set likelihood="student_t". Otherwise lower state_dim or learning_rate, raise '
                "num_particles, or loosen what is fixed."
            )
        self.model.load_state_dict(self.saved["tensors"])
        log_noise = self.model.transition.log_noise
        if log_noise.requires_grad:
            log_noise.add_(self.count)
        self.saved["judged"] = False
        return self.saved["bound"]

    def state_dict(self) -> dict[str, Any]:
        return {"recoveries": self.count, "steps": self.sound_steps, "safe": self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count = state["recoveries"]
        self.sound_steps = state["steps"]
        self.saved = state["safe"]
