"""One member of a mixture: a whole state-space model, which is all that inference, storage and training work on."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Names, Series, Window
from gpssm_torch.runtime.devices import WholeModule
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.physics import Physics
from gpssm_torch.ssm.protocol import Backend, Smoother
from gpssm_torch.ssm.record import Record
from gpssm_torch.ssm.stream import OnlineState, Stream
from gpssm_torch.ssm.transition import Transition


class Calibration(NamedTuple):
    """What validation showed about one member's forecasts of up to `horizon` rows. Units are standard."""

    horizon: int
    gain: float  # at most 1: scales its process noise and its draws from the posterior
    variance: Tensor  # (E,), of a disturbance of the outputs, which starts at zero
    decay: float  # how much of the disturbance survives a row
    dof: float  # how many independent errors that variance rests on


class Member(WholeModule):
    """A transition, a likelihood and a smoother, with what training has found out about them. It has no verbs."""

    marker: Tensor  # follows `to`, and so says which dtype and device the user has chosen
    host_attributes = ("stream", "online_state", "record")

    def __init__(self, transition: Transition, likelihood: Likelihood, smoother: Smoother) -> None:
        super().__init__()
        if not isinstance(transition, Transition) or not isinstance(likelihood, Likelihood):
            raise ValueError("GPSSM takes a Transition and a likelihood, such as a LinearLikelihood.")
        of_transition = (transition.state_dim, transition.input_dim)
        of_likelihood = (likelihood.state_dim, likelihood.input_dim)
        if of_transition != of_likelihood:
            raise ValueError(
                f"(state_dim, input_dim) is {of_transition} in the transition and {of_likelihood} in the likelihood."
            )
        self.transition = transition
        self.likelihood = likelihood
        self.assigned_smoother = smoother
        likelihood.attach(transition.state_scaler)
        self.register_buffer("marker", torch.zeros((), dtype=torch.float64), persistent=False)
        self._output_names: Names = None

        self.record: Record = {}
        self.delay: tuple[int, ...] = (0,) * transition.input_dim
        self.calibrations: list[Calibration] = []  # by rising horizon

        # Only a mixture's leader learns online.
        self.stream: Stream | None = None
        self.online_state: OnlineState | None = None
        self.recent_inputs: np.ndarray | None = None  # the stream's last, before the delay

    @property
    def smoother(self) -> Smoother:
        """What the verbs use."""
        return self._smoother_for_device()

    @smoother.setter
    def smoother(self, smoother: Smoother) -> None:
        self.assigned_smoother = smoother

    def _smoother_for_device(self) -> Smoother:
        return self.assigned_smoother

    @property
    def output_names(self) -> Names:
        return self._output_names

    @output_names.setter
    def output_names(self, names: Names) -> None:
        self._output_names = names
        self.transition.state_names = names if self.has_identity_emission() else None

    @property
    def input_names(self) -> Names:
        return self.transition.input_names

    @input_names.setter
    def input_names(self, names: Names) -> None:
        self.transition.input_names = names

    @property
    def physics(self) -> nn.Module | None:
        """The model's own copy of the module that was passed as `physics`, with what it has learned."""
        mean = self.transition.gp.mean_module
        return mean.module if isinstance(mean, Physics) else None

    @property
    def transform(self) -> tuple[float, ...]:
        """The power to which each channel is raised before it is modelled: 1 for none, and 0 for the logarithm."""
        warp = self.likelihood.warp
        return tuple(warp.power.tolist()) if warp else (1.0,) * self.likelihood.output_dim

    @property
    def backend(self) -> Backend:
        """The execution path that the smoother was given, which simulations follow too."""
        return getattr(self.assigned_smoother, "backend", "auto")

    def has_identity_emission(self, fixed: Collection[str] = ()) -> bool:
        """Whether the states are the noiseless channels themselves, in the data's units."""
        return self.likelihood.can_be_identity and not self.transition.integrators and "emission_matrix" not in fixed

    @property
    def dtype(self) -> torch.dtype:
        """Of the results, and of sweeps on the PyTorch path."""
        return self.marker.dtype

    @property
    def device(self) -> torch.device:
        return self.marker.device

    def nearest_calibration(self, horizon: int) -> int | None:
        """The index of the one whose horizon is nearest by ratio. All are void without the Laplace posterior."""
        if self.transition.laplace is None or not self.calibrations:
            return None
        distances = [abs(math.log(calibration.horizon / horizon)) for calibration in self.calibrations]
        return distances.index(min(distances))

    def forget_validation(self) -> None:
        """Drop what the stage after the loop has added, which further training would make untrue."""
        self.calibrations = []
        self.likelihood.readout = None
        self.transition.laplace = None
        self.likelihood.laplace = None

    def series(self, y: Any, inputs: Any, future: int = 0) -> Series:
        """`checked` data, with the inputs delayed as the transition takes them."""
        series = self.checked(y, inputs, future)
        return series if series.is_delayed else series.delayed(self.delay)

    def checked(self, y: Any, inputs: Any, future: int = 0) -> Series:
        """Check data against this model."""
        series = as_series(
            y,
            inputs,
            output_names=self.output_names,
            input_names=self.input_names,
            future=future,
            conventions=self.transition.conventions,
            training=False,
        )
        if series.output_dim != self.likelihood.output_dim:
            raise ValueError(
                f"y has {series.output_dim} channel(s), and the model has {self.likelihood.output_dim}. "
                f"Give y the shape (T, {self.likelihood.output_dim}), with NaN for an absent channel."
            )
        if series.input_dim != self.transition.input_dim:
            raise ValueError(
                f"inputs has {series.input_dim} column(s), and the model takes {self.transition.input_dim}."
            )
        self.likelihood.check(series)
        return series

    def batch(self, series: Series, windows: Sequence[Window]) -> Batch:
        """Windows in standard units, on the model's device."""
        lead = self.likelihood.history_length
        raw_outputs, raw_inputs = series.gather(windows, lead)
        outputs = self.likelihood.standardise(torch.from_numpy(raw_outputs).to(self.device))
        inputs = self.transition.input_scaler.standardise(torch.from_numpy(raw_inputs).to(self.device))
        lengths = [window.stop - window.start for window in windows]
        return Batch(outputs[:, lead:], inputs, outputs[:, :lead], lengths)
