"""`online.update` for a single row, in NumPy and the fused kernels: PyTorch's overhead alone would take milliseconds.

The arrays stay in place from row to row, for as long as nothing else changes the model.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import nn

from gpssm_torch.data.batch import Batch
from gpssm_torch.inference import backend_of
from gpssm_torch.likelihoods.linear import LinearLikelihood
from gpssm_torch.runtime import derive_seed
from gpssm_torch.smoothers.auxiliary import auxiliary_model
from gpssm_torch.smoothers.fused import driver
from gpssm_torch.smoothers.fused.packing import counter_for, dense
from gpssm_torch.smoothers.fused.sequences import ArrayCloud, KalmanSequence, Packed, ParticleSequence, Results
from gpssm_torch.smoothers.kalman import KalmanSmoother
from gpssm_torch.smoothers.particle import ParticleSmoother

if TYPE_CHECKING:
    from gpssm_torch.model import GPSSM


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


class RowLearner:
    """Sweeps two rows, the stream's last and a new one, and adds the step between them to q(u)."""

    def __init__(self, model: "GPSSM", packed: Packed, samples: int) -> None:
        transition, likelihood, smoother = model.transition, model.likelihood, model.smoother
        assert isinstance(likelihood, LinearLikelihood)
        self.smoother, self.packed, self.watch = smoother, packed, _Watch(model)
        self.sequence: ParticleSequence | KalmanSequence
        if isinstance(smoother, ParticleSmoother):
            self.sequence = ParticleSequence(packed, 0, samples, smoother.plan(causal=False))
        else:
            self.sequence = KalmanSequence(packed, 0, samples, causal=False)
        states = np.zeros((samples, 2, packed.size))
        self.results = Results(states, states, np.zeros(2), np.ones(2))
        self.standard_outputs, self.standard_inputs = map(_standardiser, (likelihood.scaler, transition.input_scaler))
        weights, last = dense(likelihood.weights), likelihood.shared_width - 1
        self.feedthrough, self.offset = weights[:, packed.size : last], weights[:, last]
        self.history = likelihood.history and (
            _standardiser(likelihood.history.scaler),
            (weights[:, last + 1 :] @ dense(likelihood.history.basis)).T,
        )
        natural = transition.gp.variational_strategy._variational_distribution
        self.natural = natural.natural_vec.detach().numpy(), natural.natural_mat.detach().numpy()
        self.driven, self.noise = slice(transition.integrators, None), dense(transition.log_noise.exp())
        self.eye = np.eye(self.natural[0].shape[1])

    @staticmethod
    def of(model: "GPSSM", samples: int) -> "RowLearner | None":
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
        fused = driver.select(predictive, backend_of(model))
        return None if fused is None else RowLearner(model, Packed(fused), samples)

    def serves(self, model: "GPSSM") -> bool:
        return model.smoother is self.smoother and self.watch.unchanged()

    def learn(
        self, start: ArrayCloud, outputs: np.ndarray, inputs: np.ndarray, forgetting: float, limit: float, seed: int
    ) -> ArrayCloud | None:
        """Learn the last of these rows, in the user's units, and return the filter there.

        If B / Q exceeds `limit`, or anything is not finite, it changes nothing and returns None.
        """
        controls = self._load(outputs, inputs)
        cloud = self.sequence.sweep(start, counter_for(derive_seed(seed), 0), self.results)
        before, after = self.results.states.swapaxes(0, 1)
        if not np.isfinite(self.results.states.sum() + self.results.log_evidence[1]):
            return None
        dynamics, gp = self.packed.dynamics, self.packed.dynamics.gp
        z = np.concatenate([before, controls[:1].repeat(len(before), 0)], 1)
        features, gain = dynamics.features(z), dynamics.amplitude**2 / self.noise
        if (1 - (features * features).sum(1).min()) * gain.max() > limit:
            return None
        targets = (after - z @ gp.linear.T - gp.offset)[:, self.driven]
        shift = forgetting * self.natural[0] + (targets * (dynamics.amplitude / self.noise / len(z))).T @ features
        precision = (gain / len(z))[:, None, None] * (features.T @ features) + (1 - forgetting) * self.eye
        precision -= 2 * forgetting * self.natural[1]
        factors, failures = zip(*(dpotrf(matrix, lower=True) for matrix in precision), strict=True)
        root = np.array([dtrtri(factor, lower=True)[0] for factor in factors])
        mean = (root.swapaxes(1, 2) @ (root @ shift[..., None]))[..., 0]
        if any(failures) or not np.isfinite(mean.sum()):
            return None
        self.natural[0][:], self.natural[1][:] = shift, -0.5 * precision
        dynamics.load(mean, root)
        self.watch.accept()
        return cloud

    def _load(self, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Put the new row where the kernels read it. Returns the last two rows' standardised inputs."""
        offsets, values, observed, _ = (part[0, 1:] for part in self.packed.rows)
        self.packed.inputs[0] = controls = self.standard_inputs(inputs[-2:])
        row = self.standard_outputs(outputs[-1])
        observed[:] = seen = row == row
        values[:], offsets[:] = np.where(seen, row, 0.0), self.feedthrough @ controls[1] + self.offset
        if self.history:
            standardise, filters = self.history
            past = standardise(outputs[:-1][-len(filters) :])
            offsets += np.nansum(past * filters[-len(past) :], 0)
        return controls
