"""One member of a mixture: a whole state-space model, which is all that inference, storage and training work on."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from gpssm_torch.data.batch import Batch
from gpssm_torch.data.intake import as_series
from gpssm_torch.data.series import Names, Series, Session, Window
from gpssm_torch.data.sessions import in_sessions
from gpssm_torch.runtime.devices import WholeModule
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.likelihoods.sessions import SessionLikelihood
from gpssm_torch.ssm.physics import Physics
from gpssm_torch.ssm.protocol import Backend, Smoother
from gpssm_torch.ssm.record import Record
from gpssm_torch.ssm.stream import OnlineState, Stream
from gpssm_torch.ssm.transition import Transition

# With these fixed, a transition can be without a parameter that takes a gradient, and yet not be frozen.
FIXED_LIKE_FROZEN = {"process_noise", "inducing_points", "outputscale"}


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
        self.stream_session = 0  # the session that the stream's rows are of
        self.session_number: int | None = None  # if this is the view of one session of several

    @property
    def known_sessions(self) -> tuple[Session, ...]:
        """A model without sessions is one session."""
        if isinstance(self.likelihood, SessionLikelihood):
            return self.likelihood.known
        return (Session(tuple(range(self.likelihood.output_dim)), self.output_names),)

    def sessions(self) -> list[Self]:
        """A model of each session alone, which shares this one's parameters. Without sessions, that is this model."""
        if not isinstance(self.likelihood, SessionLikelihood):
            return [self]
        return [self._view(number) for number in range(len(self.likelihood.known))]

    def _view(self, number: int) -> Self:
        assert isinstance(self.likelihood, SessionLikelihood)
        view = copy.copy(self)
        view._modules = self._modules | {"likelihood": self.likelihood.sessions[number]}
        view._output_names = self.likelihood.known[number].names
        view.session_number = number
        view.stream_session = 0
        if number != self.stream_session:
            view.stream = None
            view.online_state = None
            view.recent_inputs = None
        return view

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.transition.requires_grad_(requires_grad)
        self.likelihood.requires_grad_(requires_grad)
        return self

    def notice_freezing(self) -> None:
        """Freeze a transition whose parameters were switched off one by one."""
        if self.transition.log_noise.requires_grad or FIXED_LIKE_FROZEN.issubset(self.record.get("held", ())):
            return
        if not any(parameter.requires_grad for parameter in self.transition.parameters()):
            self.transition.requires_grad_(False)

    @property
    def has_frozen_part(self) -> bool:
        return self.transition.is_frozen or any(view.likelihood.is_frozen for view in self.sessions())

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
        if not self.likelihood.can_be_identity or self.transition.integrators or "emission_matrix" in fixed:
            return False
        # What is frozen has settled what the states are.
        return not self.has_frozen_part or self._reads_states_directly()

    def _reads_states_directly(self) -> bool:
        matrix = self.likelihood.get_buffer("weights")[:, : self.transition.state_dim].cpu()
        return torch.equal(matrix, torch.eye(len(matrix), dtype=matrix.dtype, device="cpu"))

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
        for view in self.sessions():
            if not view.likelihood.is_frozen:
                view.likelihood.readout = None
        self.transition.laplace = None
        self.likelihood.laplace = None

    def series(self, y: Any, inputs: Any, future: int = 0) -> Series:
        """`checked` data, with the inputs delayed as the transition takes them."""
        series = self.checked(y, inputs, future)
        return series if series.is_delayed else series.delayed(self.delay)

    def read(self, y: Any, inputs: Any, future: int = 0, *, by_columns: bool = False) -> Series:
        """Data in this model's conventions, and not yet checked against its sizes."""
        return as_series(
            y,
            inputs,
            output_names=self.output_names,
            input_names=self.input_names,
            future=future,
            conventions=self.transition.conventions,
            training=False,
            by_columns=by_columns,
        )

    def checked(self, y: Any, inputs: Any, future: int = 0) -> Series:
        """Check data against this model."""
        has_sessions = isinstance(self.likelihood, SessionLikelihood)
        series = self.read(y, inputs, future, by_columns=has_sessions)
        if has_sessions:
            series = in_sessions(series, self.known_sessions)
        elif series.sessions is not None:
            raise ValueError("y has trials whose columns differ, and the model has one session. fit can add others.")
        elif series.output_dim != self.likelihood.output_dim:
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
        lead = self.likelihood.past_rows(max(window.start for window in windows))
        raw_outputs, raw_inputs = series.gather(windows, lead)
        outputs = self.likelihood.standardise(torch.from_numpy(raw_outputs).to(self.device))
        inputs = self.transition.input_scaler.standardise(torch.from_numpy(raw_inputs).to(self.device))
        lengths = [window.stop - window.start for window in windows]
        return Batch(outputs[:, lead:], inputs, outputs[:, :lead], lengths)
