"""From a payload of any earlier format to one of the current format, a version at a time."""

from collections.abc import Callable
from typing import Any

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


MIGRATIONS: dict[int, Callable[[Payload], Payload]] = {1: _from_version_1}  # by the version that each one reads


def migrated(payload: Payload) -> Payload:
    while payload["version"] in MIGRATIONS:
        payload = MIGRATIONS[payload["version"]](payload)
    return payload
