"""A device that computes on the CPU, but refuses mixed devices and counts host synchronisations as CUDA would.

Importing this changes PyTorch for the whole process.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated:0")
aten = torch.ops.aten
WAITING = {
    aten._local_scalar_dense,
    aten.equal,
    aten.nonzero,
    aten.masked_select,
    aten._linalg_check_errors,
    aten.is_nonzero,
    aten.item,
}


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, data):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, data.shape, data.stride(), data.storage_offset(), dtype=data.dtype, device=DEVICE
        )
        tensor.host = data
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Simulation.dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __repr__(self):
        return f"OnDevice({self.host})"


class Simulation(TorchDispatchMode):
    """Also catches the factory functions, which have no tensor argument to dispatch on."""

    synchronisations = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return self.dispatch(func, args, kwargs or {})

    @staticmethod
    def dispatch(func, args, kwargs):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        here = any(isinstance(tensor, OnDevice) for tensor in tensors)
        there = here if kwargs.get("device") is None else torch.device(kwargs["device"]).type == DEVICE.type
        if not here and not there:
            return func(*args, **kwargs)
        packet, strays = func.overloadpacket, [t for t in tensors if not isinstance(t, OnDevice) and t.ndim > 0]
        indexing = packet in (aten.index, aten.index_put_) and isinstance(args[0], OnDevice)
        if here and strays and packet is not aten.copy_ and not indexing:
            raise RuntimeError(f"{func} mixes devices")
        masking = indexing and any(index is not None and index.dtype == torch.bool for index in args[1])
        Simulation.synchronisations += bool(
            packet in WAITING or masking or (here and not there) or (here and strays) or (tensors and not here)
        )
        originals = {id(tensor.host): tensor for tensor in tensors if isinstance(tensor, OnDevice)}
        args, kwargs = tree_map(lambda leaf: leaf.host if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
        result = func(*args, **(kwargs | {"device": "cpu"} if kwargs.get("device") is not None else kwargs))
        if not there or (packet is aten.copy_ and id(result) not in originals):
            return result

        def wrap(leaf):
            if not isinstance(leaf, torch.Tensor):
                return leaf
            original = originals.get(id(leaf))
            return original if original is not None and original.shape == leaf.shape else OnDevice(leaf)

        return tree_map(wrap, result)


# torch.tensor(..., device=...) switches dispatch modes off, so its two operations need kernels of their own.
LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: OnDevice(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)
LIBRARY.impl(
    "_copy_from",
    lambda source, target, *_: Simulation.dispatch(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)
