"""From a payload of any earlier format to one of the current format, a version at a time."""

from collections.abc import Callable
from typing import Any

import torch

Payload = dict[str, Any]


def _from_version_1(payload: Payload) -> Payload:
    """Version 1 is a single model, without delays, a transform or a Laplace posterior."""
    source = payload["record"].get("source", {})
    step = None
    if source.get("time_step") and not source.get("bin_width"):
        step = [float(source["time_step"]), ""]
    return payload | {
        "version": 2,
        "delay": [0] * payload["transition"]["input_dim"],
        "recent_inputs": None,
        "doubts": [None, None],
        "warp": None,
        "conventions": {"step": step},
        "occupied": None,
        "tunings": [],
        "ledger": None,
        "bands": [],
        "others": [],
    }


def _from_version_2(payload: Payload) -> Payload:
    """Version 2 keeps each member's weights in its calibrations, and has tuning curves without a posterior."""
    weights = [[1.0]]
    if payload["bands"]:
        members = [payload, *payload["others"]]
        weights = [[member["bands"][k][1] for member in members] for k in range(len(payload["bands"]))]
    readout = [_curves_of_version_2(*fields) for fields in payload["tunings"]]
    result = payload | {
        "version": 3,
        "frozen": {},
        "stream_session": 0,
        "weights": weights,
        "bands": [[horizon, *rest] for horizon, _, *rest in payload["bands"]],
        "readouts": [readout or None],
        "others": [_from_version_2(member) for member in payload["others"]],
    }
    del result["tunings"]
    return result


def _curves_of_version_2(
    share: float, metric: torch.Tensor, points: torch.Tensor, weights: torch.Tensor, offsets: torch.Tensor
) -> Payload:
    """Their weights are on the covariances themselves."""
    return {
        "share": share,
        "metric": metric,
        "points": points,
        "axes": torch.eye(len(points), dtype=points.dtype, device=points.device),
        "weights": weights,
        "offsets": offsets,
        "information": None,
    }


# By the version that each one reads.
MIGRATIONS: dict[int, Callable[[Payload], Payload]] = {1: _from_version_1, 2: _from_version_2}


def migrated(payload: Payload) -> Payload:
    while payload["version"] in MIGRATIONS:
        payload = MIGRATIONS[payload["version"]](payload)
    return payload
