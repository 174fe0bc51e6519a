"""A simulated accelerator, "sim". Its tensors keep their numbers in hidden CPU tensors.

It is as strict as CUDA about mixing devices, can lack float64 as MPS does, and logs what would cost
time on a real device. `install` must run before the process's first backward pass.
"""

from contextlib import contextmanager

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

aten = torch.ops.aten
COPIES = (aten.copy_, aten._to_copy)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
READS = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select)
FACTORIES = [aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default]
FACTORIES += [aten.arange.default, aten.arange.start, aten.arange.start_step]
FACTORIES += [aten.eye.default, aten.eye.m, aten.linspace.default]


class Settings:
    is_mps = False
    log = None
    library = None


@contextmanager
def acting_as(kind):
    Settings.is_mps = kind == "mps"
    try:
        yield
    finally:
        Settings.is_mps = False


@contextmanager
def logged():
    """A list that gets "read", "upload" or "operation" for all that involves the device."""
    Settings.log = events = []
    try:
        yield events
    finally:
        Settings.log = None


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        if Settings.is_mps and numbers.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=torch.device("sim:0"), **layout
        )
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"SimTensor({self.numbers})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            twin = torch.nn.Parameter(twin, self.requires_grad)
        return memo.setdefault(id(self), twin.requires_grad_(self.requires_grad))


def direction(operation, args, kwargs):
    """ "read" if numbers go to the host, "upload" if they come from it, and else "operation"."""
    packet = operation.overloadpacket
    if packet in READS:
        return "read"
    if packet in COPIES:
        source = args[1] if packet is aten.copy_ else args[0]
        target = args[0].device if packet is aten.copy_ else kwargs.get("device") or source.device
        dtype = args[0].dtype if packet is aten.copy_ else kwargs.get("dtype") or source.dtype
        if torch.device(target).type == "cpu":
            if Settings.is_mps and dtype != source.dtype:
                raise RuntimeError("A copy to the host that changes the dtype writes nothing.")
            return "read"
        if torch.is_tensor(source) and not isinstance(source, SimTensor):
            return "upload"
    return "operation"


def check_one_device(operation, args, kwargs, tensors):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} got a CPU generator for a tensor on the device.")
    on_host = [t for t in tensors if not isinstance(t, SimTensor) and t.ndim > 0]
    if operation.overloadpacket in INDEXING and isinstance(args[0], SimTensor):
        on_host = [t for t in on_host if t.is_floating_point()]
    if on_host and operation.overloadpacket not in COPIES:
        raise RuntimeError(f"{operation} got tensors on the CPU and on the device.")


def mapped(change, value):
    """Change each tensor in an operator's argument or result. A pytree takes twice as long."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def execute(operation, args, kwargs):
    tensors = []

    def unwrap(tensor):
        tensors.append(tensor)
        return tensor.numbers if isinstance(tensor, SimTensor) else tensor

    inner_args = mapped(unwrap, args)
    inner_kwargs = {key: mapped(unwrap, value) for key, value in kwargs.items()}
    if operation.__name__.startswith("_foreach") and len({t.device for t in args[0]}) > 1:
        return one_by_one(operation, args, kwargs)
    check_one_device(operation, args, kwargs, tensors)
    event = direction(operation, args, kwargs)
    if Settings.log is not None and not operation.is_view:
        Settings.log.append(event)
    if "device" in kwargs:
        inner_kwargs["device"] = torch.device("cpu")
    result = operation(*inner_args, **inner_kwargs)
    if event == "read" and operation.overloadpacket in COPIES:
        return result
    if torch.Tag.inplace_view in operation.tags:  # The wrapper has to change its shape too.
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    originals = {id(getattr(t, "numbers", t)): t for t in tensors}
    return mapped(lambda t: originals[id(t)] if id(t) in originals else SimTensor(t), result)


def one_by_one(operation, args, kwargs):
    """What torch does with lists whose tensors are on several devices."""
    count = len(args[0])
    parts = [
        operation(*([arg[k]] if isinstance(arg, list) else arg for arg in args), **kwargs)
        for k in range(count)
    ]
    return None if parts[0] is None else [part[0] for part in parts]


class DeviceModule(backend_registration._DummyBackendModule):
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])


def install():
    backend_registration._setup_privateuseone_for_python_backend("sim", DeviceModule())
    library = Settings.library = torch.library.Library("aten", "IMPL")

    def factory(operation):
        return lambda *args, **kwargs: execute(operation, args, kwargs)

    def copy_from(source, target, non_blocking=False):
        return execute(aten.copy_.default, (target, source), {})

    for operation in FACTORIES:
        library.impl(operation, factory(operation), "PrivateUse1")
    library.impl("_copy_from", copy_from, "PrivateUse1")
