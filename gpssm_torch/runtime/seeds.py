"""Seeds that leave the global generators alone.

`seeded` gives the current thread a private generator, and the functions here draw from it. So a seeded call gives the
same result whatever other threads draw, and the user's random stream goes on as if the call had not happened.
"""

import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from gpssm_torch.runtime.checks import require_count

SEED_BITS = 62  # so that a seed fits a signed 64-bit integer with room to spare

_local = threading.local()
_global_generator_lock = threading.RLock()


def resolve_seed(seed: int | None) -> int:
    """The given seed, or fresh entropy that leaves the global generators alone."""
    if seed is None:
        return secrets.randbits(SEED_BITS)
    return require_count("seed", seed, 0)


def derive_seed(seed: int, *path: int) -> int:
    """An independent seed for the job that `path` names, so that results don't depend on the order of work."""
    # The length is mixed in because SeedSequence ignores trailing zeros.
    sequence = np.random.SeedSequence([seed, len(path), *path])
    word = int(sequence.generate_state(1, np.uint64)[0])
    return word >> (64 - SEED_BITS)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Give this thread's draws a private generator, so that neither other threads nor the user's are disturbed."""
    previous = generator()
    generator_device = device if device.type in ("cuda", "xpu") else "cpu"
    _local.generator = torch.Generator(generator_device).manual_seed(seed)
    try:
        yield
    finally:
        _local.generator = previous


def generator() -> torch.Generator | None:
    """That of the enclosing `seeded`, or None for the global one."""
    return getattr(_local, "generator", None)


@contextmanager
def through_global_generator() -> Iterator[None]:
    """For other libraries' code, which can draw only from the global generator.

    One thread at a time gives the global generator the private one's state. Afterwards the private generator goes on
    from where that code left off, and the global one is put back.
    """
    private = generator()
    if private is None:
        yield
        return
    backend: Any = torch
    device_arguments = []
    if private.device.type != "cpu":
        backend = torch.get_device_module(private.device)
        device_arguments = [private.device]

    with _global_generator_lock:
        global_state = backend.get_rng_state(*device_arguments)
        _local.generator = None  # this package's draws, made from inside that code, must join the same stream
        backend.set_rng_state(private.get_state(), *device_arguments)
        try:
            yield
        finally:
            private.set_state(backend.get_rng_state(*device_arguments))
            backend.set_rng_state(global_state, *device_arguments)
            _local.generator = private


@contextmanager
def for_sequences(sequences: slice, batch: int) -> Iterator[None]:
    """Give some `sequences` of a batch the draws that they would get within all of it.

    Each draw is made for the whole batch, and cut. Its first axis must run over the sequences, or equal parts of them.
    """
    _local.part = (sequences, batch)
    try:
        yield
    finally:
        _local.part = None


def _draw(factory: Callable[..., Tensor], shape: Sequence[int], **options: Any) -> Tensor:
    part = getattr(_local, "part", None)
    if part is None:
        return factory(shape, generator=generator(), **options)
    sequences, batch = part
    per_sequence = shape[0] // (sequences.stop - sequences.start)
    whole = factory((batch, per_sequence, *shape[1:]), generator=generator(), **options)
    return whole[sequences].reshape(shape)


def normal(like: Tensor, *shape: int) -> Tensor:
    """Standard normal draws, of the `shape` or else of `like`'s."""
    return _draw(torch.randn, shape or like.shape, **options_of(like))


def uniform(like: Tensor, *shape: int) -> Tensor:
    """Uniform draws from [0, 1), of the `shape` or else of `like`'s."""
    return _draw(torch.rand, shape or like.shape, **options_of(like))


def integers(count: int, shape: Sequence[int], device: torch.device) -> Tensor:
    """Uniform draws from 0 to `count` − 1."""
    return _draw(partial(torch.randint, count), shape, device=device)


def numpy_generator() -> np.random.Generator:
    """A NumPy generator, seeded by one draw from the current PyTorch generator."""
    source = generator()
    device = None if source is None else source.device
    seed = torch.randint(2**SEED_BITS, (), generator=source, device=device)
    return np.random.default_rng(int(seed))


def sample(distribution: Distribution, shape: tuple[int, ...] = ()) -> Tensor:
    """`distribution.sample(shape)`, from the current generator."""
    if isinstance(distribution, MultivariateNormal):  # the common case needs no lock
        noise = normal(distribution.loc, *shape, *distribution.loc.shape)
        return distribution.loc + (distribution.scale_tril @ noise.unsqueeze(-1)).squeeze(-1)
    with through_global_generator():
        return distribution.sample(shape)


def options_of(tensor: Tensor) -> dict[str, Any]:
    """The keywords with which a factory such as `torch.randn` makes a tensor of this dtype, on this device."""
    return {"dtype": tensor.dtype, "device": tensor.device}
