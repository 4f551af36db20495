"""Sweeps of a stream's next row, on arrays that stay packed for as long as nothing else changes the model.

Freezing and packing a model takes milliseconds, which a control loop does not have.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from gpssm_torch.data.batch import Batch, Scaler
from gpssm_torch.fused.arrays import counter_for
from gpssm_torch.online.absorb import Absorber
from gpssm_torch.runtime.seeds import derive_seed
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.cpu import driver
from gpssm_torch.smoothers.cpu.packing import dense
from gpssm_torch.smoothers.cpu.sequences import ArrayCloud, KalmanSequence, PackedModel, ParticleSequence, SweepArrays
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother
from gpssm_torch.ssm.member import Member

SWEPT_ROWS = 2  # the stream's last row, and the new one


class _ModelWatch:
    """Notices any change to a CPU model's tensors or submodules. It does not keep the model alive.

    It compares bytes, because a write through `.data` or NumPy leaves no trace in a tensor's version counter.
    """

    def __init__(self, model: nn.Module) -> None:
        self.entries: list[tuple[Any, str, Any]] = []
        for module in model.modules():
            for registry in (module._parameters, module._buffers, module._modules):
                self.entries += [(registry, name, value) for name, value in registry.items()]
        self.tensors = [value for _, _, value in self.entries if isinstance(value, torch.Tensor)]
        self.addresses = [tensor.data_ptr() for tensor in self.tensors]
        self.views = [tensor.detach().numpy() for tensor in self.tensors]
        self.accept()

    def accept(self) -> None:
        """Take the tensors' present values as the ones to expect."""
        self.contents = [view.tobytes() for view in self.views]

    def unchanged(self) -> bool:
        return (
            all(registry.get(name) is value for registry, name, value in self.entries)
            and [tensor.data_ptr() for tensor in self.tensors] == self.addresses
            and [view.tobytes() for view in self.views] == self.contents
        )


def _standardiser(scaler: Scaler) -> Callable[[np.ndarray], np.ndarray]:
    """`scaler.standardise`, for arrays."""
    loc = dense(scaler.loc)
    scale = dense(scaler.scale)
    return lambda values: (values - loc) / scale


def _can_sweep_rows(model: Member) -> bool:
    if model.device.type != "cpu" or model.dtype != torch.float64:
        return False
    smoother = model.smoother
    if type(smoother) is ParticleSmoother:  # not a subclass, which may sweep in its own way
        return smoother.method == "backward"
    return type(smoother) is KalmanSmoother


def _blank_batch(model: Member) -> Batch:
    likelihood = model.likelihood
    outputs = torch.zeros(1, SWEPT_ROWS, likelihood.output_dim, dtype=torch.float64)
    inputs = torch.zeros(1, SWEPT_ROWS, likelihood.input_dim, dtype=torch.float64)
    history = torch.zeros(1, likelihood.history_length, likelihood.output_dim, dtype=torch.float64)
    return Batch(outputs, inputs, history, [SWEPT_ROWS])


class RowSweeper:
    """Sweeps the step from the stream's last row to a new one, and adds it to q(u)."""

    def __init__(self, model: Member, packed: PackedModel, num_samples: int) -> None:
        self.smoother = model.smoother
        self.packed = packed
        self.watch = _ModelWatch(model)
        self.absorber = Absorber(model.transition)

        self.sequence: ParticleSequence | KalmanSequence
        if isinstance(self.smoother, ParticleSmoother):
            self.sequence = ParticleSequence(packed, 0, num_samples, self.smoother.plan(causal=False))
        else:
            self.sequence = KalmanSequence(packed, 0, num_samples, causal=False)
        states = np.zeros((num_samples, SWEPT_ROWS, packed.size))
        self.results = SweepArrays(
            states, successors=states, log_evidence=np.zeros(SWEPT_ROWS), ess=np.ones(SWEPT_ROWS)
        )

        self.warp = model.likelihood.warp
        self.standardise_outputs = _standardiser(model.likelihood.scaler)
        self.standardise_inputs = _standardiser(model.transition.input_scaler)
        self.offsets_for = model.likelihood.row_offsets()

        # Views (E,) of where the kernels read the new row.
        offsets, values, observed, _ = packed.rows
        self.row_offsets = offsets[0, 1]
        self.row_values = values[0, 1]
        self.row_observed = observed[0, 1]

    @staticmethod
    def of(model: Member, num_samples: int) -> "RowSweeper | None":
        """None unless the fused kernels run this model's smoother, in float64."""
        if not _can_sweep_rows(model):
            return None
        predictive = auxiliary_model(model.transition, model.likelihood, _blank_batch(model), model.dtype)
        fused = driver.select(predictive, model.backend)
        if fused is None:
            return None
        return RowSweeper(model, PackedModel(fused), num_samples)

    def is_current(self, model: Member) -> bool:
        """Whether the packed arrays still describe the model."""
        return model.smoother is self.smoother and self.watch.unchanged()

    @property
    def log_density(self) -> float:
        """Of the row that was just swept, given those before it."""
        return float(self.results.log_evidence[1])

    def sweep(self, start: ArrayCloud, outputs: np.ndarray, inputs: np.ndarray, seed: int) -> ArrayCloud | None:
        """The filter at the last of these rows, which are in the user's units, or None if it is not finite."""
        self._pack_row(outputs, inputs)
        cloud = self.sequence.sweep(start, counter_for(derive_seed(seed), 0), self.results)
        if not np.isfinite(self.results.states.sum() + self.log_density):
            return None
        return cloud

    def _pack_row(self, outputs: np.ndarray, inputs: np.ndarray) -> None:
        standard_inputs = self.standardise_inputs(inputs[-SWEPT_ROWS:])
        self.packed.inputs[0] = standard_inputs
        self.row_offsets[:] = self.offsets_for(standard_inputs[-1], outputs[:-1])

        row = outputs[-1]
        if self.warp is not None:
            row = self.warp.apply(torch.from_numpy(row)).numpy()
        standard_row = self.standardise_outputs(row)
        observed = ~np.isnan(standard_row)
        self.row_observed[:] = observed
        self.row_values[:] = np.where(observed, standard_row, 0.0)

    def learn(self, forgetting: float, follow: bool) -> None:
        """Add the step that was just swept to q(u), and pack the result."""
        states = self.results.states
        packed_basis = self.absorber.basis
        self.absorber.add(states[:, :1], states[:, 1:], self.packed.inputs[0, :1], forgetting, follow)
        if self.absorber.basis is packed_basis:  # otherwise the inducing points have changed, as the watch will notice
            self.packed.dynamics.load(self.absorber.mean, self.absorber.root)
            self.watch.accept()
