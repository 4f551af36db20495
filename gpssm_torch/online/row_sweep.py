"""Sweeps of a stream's next row, on arrays that stay packed for as long as nothing else changes the model.

Freezing and packing a model takes milliseconds, which a control loop does not have.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from gpssm_torch.data.batch import Batch
from gpssm_torch.fused.arrays import counter_for
from gpssm_torch.online.absorb import Absorber
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.smoothers.cpu.sequences import ArrayCloud, KalmanSequence, Packed, ParticleSequence, Results
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.member import Member


class _Watch:
    """Notices any change to a CPU model's tensors or submodules. It does not keep the model alive."""

    def __init__(self, model: nn.Module) -> None:
        tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers, m._modules)]
        self.slots = [(table, name, value) for table in tables for name, value in table.items()]
        self.tensors = [value for _, _, value in self.slots if isinstance(value, torch.Tensor)]
        self.addresses = [tensor.data_ptr() for tensor in self.tensors]
        self.views = [tensor.detach().numpy() for tensor in self.tensors]
        self.accept()

    def accept(self) -> None:
        self.values = [view.tobytes() for view in self.views]

    def unchanged(self) -> bool:
        return (
            all(table.get(name) is value for table, name, value in self.slots)
            and [tensor.data_ptr() for tensor in self.tensors] == self.addresses
            and [view.tobytes() for view in self.views] == self.values
        )


def _standardiser(scaler: Any) -> Callable[[np.ndarray], np.ndarray]:
    loc, scale = dense(scaler.loc), dense(scaler.scale)
    return lambda values: (values - loc) / scale


class RowSweeper:
    """Sweeps two rows, the stream's last and a new one."""

    def __init__(self, model: Member, packed: Packed, samples: int) -> None:
        transition, likelihood, smoother = model.transition, model.likelihood, model.smoother
        self.smoother, self.packed, self.watch = smoother, packed, _Watch(model)
        self.sequence: ParticleSequence | KalmanSequence
        if isinstance(smoother, ParticleSmoother):
            self.sequence = ParticleSequence(packed, 0, samples, smoother.plan(causal=False))
        else:
            self.sequence = KalmanSequence(packed, 0, samples, causal=False)
        states = np.zeros((samples, 2, packed.size))
        self.results = Results(states, states, np.zeros(2), np.ones(2))
        self.standard_outputs, self.standard_inputs = map(_standardiser, (likelihood.scaler, transition.input_scaler))
        self.warp = likelihood.warp
        self.offsets, self.absorber = likelihood.row_offsets(), Absorber(transition)

    @staticmethod
    def of(model: Member, samples: int) -> "RowSweeper | None":
        """None unless the fused kernels run this model's smoother, in float64."""
        smoother, likelihood = model.smoother, model.likelihood
        whole_paths = type(smoother) is ParticleSmoother and smoother.method == "backward"
        usual = model.device.type == "cpu" and model.dtype == torch.float64
        if not usual or not (whole_paths or type(smoother) is KalmanSmoother):
            return None
        sizes = (
            (2, likelihood.output_dim),
            (2, likelihood.input_dim),
            (likelihood.history_length, likelihood.output_dim),
        )
        outputs, inputs, past = (torch.zeros(1, *size, dtype=torch.float64) for size in sizes)
        predictive = auxiliary_model(model.transition, likelihood, Batch(outputs, inputs, past, [2]), model.dtype)
        fused = driver.select(predictive, model.backend)
        return None if fused is None else RowSweeper(model, Packed(fused), samples)

    def serves(self, model: Member) -> bool:
        return model.smoother is self.smoother and self.watch.unchanged()

    def sweep(self, start: ArrayCloud, outputs: np.ndarray, inputs: np.ndarray, seed: int) -> ArrayCloud | None:
        """The filter at the last of these rows, which are in the user's units, or None if it is not finite."""
        offsets, values, observed, _ = (part[0, 1:] for part in self.packed.rows)
        self.packed.inputs[0] = controls = self.standard_inputs(inputs[-2:])
        row = self.standard_outputs(
            self.warp.apply(torch.from_numpy(outputs[-1])).numpy() if self.warp else outputs[-1]
        )
        observed[:] = seen = row == row
        values[:], offsets[:] = np.where(seen, row, 0.0), self.offsets(controls[1], outputs[:-1])
        cloud = self.sequence.sweep(start, counter_for(derive_seed(seed), 0), self.results)
        return cloud if np.isfinite(self.results.states.sum() + self.results.log_evidence[1]) else None

    def learn(self, forgetting: float, follow: bool) -> None:
        """Add the step that was just swept to q(u), and pack the result, unless that needs other inducing points."""
        states, basis = self.results.states, self.absorber.basis
        self.absorber.add(states[:, :1], states[:, 1:], self.packed.inputs[0, :1], forgetting, follow)
        if self.absorber.basis is basis:
            self.packed.dynamics.load(*self.absorber.q)
            self.watch.accept()
