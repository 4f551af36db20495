"""The stored format: tensors and plain data only, so that `torch.load(weights_only=True)` opens it.

A payload is one member. The leader's holds those of the other members under "others". Keys never change their names,
so some are older words for what the code now calls otherwise: "doubts" for the Laplace posterior, "bands" for the
calibrations, and "ledger" for the online state.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from gpssm_torch.data.clock import Step
from gpssm_torch.data.series import Conventions, Names
from gpssm_torch.data.warp import Warp
from gpssm_torch.gp.laplace import LaplacePosterior
from gpssm_torch.inference.mixture import Mixture
from gpssm_torch.ssm.freezing import Freezable
from gpssm_torch.ssm.member import Calibration, Member
from gpssm_torch.ssm.readout import Readout, TuningCurves
from gpssm_torch.ssm.stream import Cusum, OnlineState, Stream
from gpssm_torch.storage.builtins import to_builtins
from gpssm_torch.storage.migrations import Payload, migrated
from gpssm_torch.storage.modules import describe_modules

FORMAT = "gpssm-torch"
VERSION = 3
CHECKPOINT_KEY = "gpssm"


def pack(mixture: Mixture) -> Payload:
    """Everything that the model is, as a payload of the current format."""
    payloads = [_pack_member(member) for member in mixture.members]
    return to_builtins(payloads[0] | {"others": payloads[1:], "weights": mixture.weights})


def payload_of(content: Any, path: str | os.PathLike[str]) -> Payload:
    """The payload in a model file or a checkpoint, in the current format."""
    payload = content.get(CHECKPOINT_KEY, content) if isinstance(content, dict) else None
    if not isinstance(payload, dict) or payload.get("format") != FORMAT or type(payload.get("version")) is not int:
        raise ValueError(f"{path} is a PyTorch file, but not a gpssm-torch model or checkpoint.")
    if payload["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {payload['version']}, which is newer than this release's {VERSION}. "
            "Upgrade gpssm-torch."
        )
    with damage_reported():
        return migrated(payload)


def fill_member(member: Member, payload: Payload) -> None:
    """Put a payload's values into a member that is made of its `build_modules`."""
    member.load_state_dict(payload["tensors"])
    for name, parameter in member.named_parameters():
        parameter.requires_grad_(name not in payload["fixed"])
    for name, module in member.named_modules():
        if isinstance(module, Freezable):
            module.suspended = payload["frozen"].get(name)
    member.record = payload["record"]
    _fill_conventions(member, payload)
    _fill_validation(member, payload)
    _fill_stream(member, payload)
    if payload["float32"]:
        member.float()


@contextmanager
def damage_reported() -> Iterator[None]:
    """Turn whatever a malformed payload raises into one clear error."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"The stored model is damaged, or the modules passed to load don't fit it: {error!r}"
        ) from error


def _pack_member(member: Member) -> Payload:
    return {
        "format": FORMAT,
        "version": VERSION,
        **describe_modules(member),
        "tensors": {name: value.detach().cpu().clone() for name, value in member.state_dict().items()},
        "fixed": [name for name, parameter in member.named_parameters() if not parameter.requires_grad],
        "frozen": {name: each.suspended for name, each in member.named_modules() if isinstance(each, Freezable)},
        "float32": member.dtype == torch.float32,
        "record": member.record,
        **_pack_conventions(member),
        **_pack_validation(member),
        **_pack_stream(member),
        "others": [],
        "weights": [[1.0]],
    }


def _listed(fields: tuple[Any, ...] | None) -> list[Any] | None:
    return None if fields is None else list(fields)


def _unlisted(kind: Any, fields: list[Any] | None) -> Any:
    return None if fields is None else kind(*fields)


def _names(stored: list[str] | None) -> Names:
    return None if stored is None else tuple(stored)


def _pack_conventions(member: Member) -> Payload:
    """How the member reads data."""
    conventions = member.transition.conventions
    return {
        "output_names": _listed(member.output_names),
        "input_names": _listed(member.input_names),
        "conventions": conventions._asdict() | {"step": _listed(conventions.step)},
        "delay": list(member.delay),
        "warp": _listed(member.likelihood.warp),
    }


def _fill_conventions(member: Member, payload: Payload) -> None:
    member.output_names = _names(payload["output_names"])
    member.input_names = _names(payload["input_names"])
    step = _unlisted(Step, payload["conventions"]["step"])
    member.transition.conventions = Conventions(**payload["conventions"] | {"step": step})
    member.delay = tuple(payload["delay"])
    member.likelihood.warp = _unlisted(Warp, payload["warp"])


def _pack_validation(member: Member) -> Payload:
    """What training has found beside the modules' own tensors."""
    return {
        "doubts": [_listed(member.transition.laplace), _listed(member.likelihood.laplace)],
        "occupied": member.transition.occupied,
        "readouts": [_pack_readout(view.likelihood.readout) for view in member.sessions()],
        "bands": [list(calibration) for calibration in member.calibrations],
    }


def _fill_validation(member: Member, payload: Payload) -> None:
    of_transition, of_likelihood = payload["doubts"]
    member.transition.laplace = _unlisted(LaplacePosterior, of_transition)
    member.likelihood.laplace = _unlisted(LaplacePosterior, of_likelihood)
    member.transition.occupied = payload["occupied"]
    for view, readout in zip(member.sessions(), payload["readouts"], strict=True):
        view.likelihood.readout = _unpack_readout(readout)
    member.calibrations = [Calibration(*fields) for fields in payload["bands"]]


def _pack_readout(readout: Readout | None) -> list[Payload] | None:
    if readout is None:
        return None
    return [curves._asdict() for curves in readout.curves]


def _unpack_readout(stored: list[Payload] | None) -> Readout | None:
    if stored is None:
        return None
    return Readout(tuple(TuningCurves(**fields) for fields in stored))


def _pack_stream(member: Member) -> Payload:
    """Where online learning stands."""
    stored: Payload = {"stream": None, "ledger": None, "recent_inputs": None, "stream_session": member.stream_session}
    if member.stream is not None:
        *tensors, rows = member.stream
        # A view would be stored with all of the memory behind it.
        stored["stream"] = [tensor.cpu().clone() for tensor in tensors] + [rows]
    if member.online_state is not None:
        stored["ledger"] = member.online_state._asdict()
    if member.recent_inputs is not None:
        stored["recent_inputs"] = torch.tensor(member.recent_inputs)
    return stored


def _fill_stream(member: Member, payload: Payload) -> None:
    member.stream_session = payload["stream_session"]
    member.stream = _unlisted(Stream, payload["stream"])
    if payload["ledger"] is not None:
        cusum = Cusum(*payload["ledger"]["alarm"])
        member.online_state = OnlineState(**payload["ledger"] | {"alarm": cusum})
    if payload["recent_inputs"] is not None:
        member.recent_inputs = payload["recent_inputs"].numpy()
