"""Seeds that leave the global generators alone."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from gpssm_torch.runtime.checks import require_count

_local, _lending = threading.local(), threading.RLock()


def resolve_seed(seed: int | None) -> int:
    """The given seed, or fresh entropy that leaves the global generators alone."""
    return secrets.randbits(62) if seed is None else require_count("seed", seed, 0)


def derive_seed(seed: int, *path: int) -> int:
    """An independent seed for the job that `path` names, so that results don't depend on the order of work."""
    # The length is mixed in because SeedSequence ignores trailing zeros.
    return int(np.random.SeedSequence([seed, len(path), *path]).generate_state(1, np.uint64)[0] >> np.uint64(2))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Give this thread's draws a generator of their own, so that neither other threads nor the user's are disturbed."""
    previous = getattr(_local, "generator", None)
    _local.generator = torch.Generator(device if device.type in ("cuda", "xpu") else "cpu").manual_seed(seed)
    try:
        yield
    finally:
        _local.generator = previous


def generator() -> torch.Generator | None:
    """That of the enclosing `seeded`, or None for the global one."""
    return getattr(_local, "generator", None)


@contextmanager
def borrowed() -> Iterator[None]:
    """For others' code, which can draw only from the global generator: one thread at a time lends it our state."""
    if (own := generator()) is None:
        yield
        return
    module: Any = torch if own.device.type == "cpu" else torch.get_device_module(own.device)
    place = () if own.device.type == "cpu" else (own.device,)
    with _lending:
        theirs, _local.generator = module.get_rng_state(*place), None
        module.set_rng_state(own.get_state(), *place)
        try:
            yield
        finally:
            own.set_state(module.get_rng_state(*place))
            module.set_rng_state(theirs, *place)
            _local.generator = own


def normal(like: Tensor, *shape: int) -> Tensor:
    """Standard normal draws, of the `shape` or else of `like`'s."""
    return torch.randn(shape or like.shape, generator=generator(), **options_of(like))


def uniform(like: Tensor, *shape: int) -> Tensor:
    return torch.rand(shape or like.shape, generator=generator(), **options_of(like))


def numpy_generator() -> np.random.Generator:
    own = generator()
    return np.random.default_rng(int(torch.randint(2**62, (), generator=own, device=own.device if own else None)))


def sample(distribution: Distribution, shape: tuple[int, ...] = ()) -> Tensor:
    """`distribution.sample(shape)`."""
    if isinstance(distribution, MultivariateNormal):
        noise = normal(distribution.loc, *shape, *distribution.loc.shape)
        return distribution.loc + (distribution.scale_tril @ noise.unsqueeze(-1)).squeeze(-1)
    with borrowed():
        return distribution.sample(shape)


def options_of(tensor: Tensor) -> dict[str, Any]:
    """The keywords with which a factory such as `torch.randn` makes a tensor of this dtype, on this device."""
    return {"dtype": tensor.dtype, "device": tensor.device}
