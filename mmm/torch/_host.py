"""Running inside PyTorch: on its threads, and only while it records and recasts nothing."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import _C, Tensor, is_grad_enabled, nn
from torch.autograd import forward_ad

from .._native.program import Pool
from .._settings.policy import Policy, resolve

LIBRARY = torch.library.Library("mmm", "FRAGMENT")

# What torch's own compiled code allocates with. It takes a quarter of the time of torch.empty.
empty_strided: Callable[..., Tensor] = _C._dynamo.guards._empty_strided_cpu  # type: ignore[attr-defined]

_Key = _C.DispatchKey
_TRACER = _C._dispatch_key_parse("Tracer")


def _other_than(*keys: _C.DispatchKey) -> int:
    return ~functools.reduce(int.__or__, (_C.DispatchKeySet(k).raw_repr() for k in keys))


# Every transform, tracer and mode shows as a further dispatch key, of the thread or of a tensor.
_UNUSUAL_IN_THREAD = _other_than(_Key.BackendSelect, _Key.ADInplaceOrView)
_UNUSUAL_IN_TENSOR = _other_than(_Key.CPU, _Key.ADInplaceOrView, _Key.AutogradCPU, _Key.AutocastCPU)
_PLAIN_TYPES = (Tensor, nn.Parameter)


@functools.cache
def _openmp() -> Pool | None:
    """torch's threads spin on every core between its operations, so the kernels run on them.

    This looks where the dynamic linker does: a preloaded OpenMP comes before torch's own.
    """
    for library in (None, str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")):
        with contextlib.suppress(OSError, AttributeError):
            entry = ctypes.CDLL(library, os.RTLD_NOLOAD | os.RTLD_LAZY).GOMP_parallel
            # Another runtime's numbers would seat two threads alike.
            found = (ctypes.c_char_p * 4)()  # a Dl_info, which starts with the file's name
            if ctypes.CDLL(None).dladdr(entry, found) and found[0]:
                own = ctypes.CDLL(os.fsdecode(found[0]), os.RTLD_NOLOAD | os.RTLD_LAZY)
                return Pool.of(entry, own.omp_get_thread_num)
    return None


@functools.lru_cache(maxsize=64)
def _on_team(policy: Policy, team: int) -> Policy:
    pool = openmp._replace(team=team) if (openmp := _openmp()) else policy.pool
    return policy.replace(threads=min(policy.threads, team), pool=pool)


def host_policy(itemsize: int) -> Policy:
    return _on_team(resolve(itemsize), torch.get_num_threads())


def is_transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work."""
    return _C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def was_called_by_tracer() -> bool:
    """For `__torch_dispatch__`, in which torch.jit's tracer seems to be off."""
    with contextlib.suppress(RuntimeError), _C._RestorePythonTLSSnapshot():  # type: ignore[attr-defined]
        return _C._dispatch_tls_is_dispatch_key_included(_TRACER)
    return False  # the dispatcher did not make this call


def needs_aten() -> bool:
    """Whether a graph must run without mmm, or a transform has no rule for our operator."""
    if torch.compiler.is_compiling():
        # Before torch 2.11, is_exporting() is True in any graph that is being compiled.
        return torch.compiler._is_exporting_flag or is_transformed()
    return is_transformed() or _C._is_tracing()


def is_plain_eager() -> bool:
    return not (
        _C._dispatch_tls_local_include_set().raw_repr() & _UNUSUAL_IN_THREAD
        or _C._is_torch_function_mode_enabled()
        or torch.is_autocast_enabled("cpu")
    )


def can_bypass_torch(x: Tensor, bias: Tensor | None) -> bool:
    """Whether no mode, tracer, transform, cast or derivative would miss an operation on these."""
    watched = (
        _C._is_torch_function_mode_enabled()
        or _C._len_torch_dispatch_stack()
        or _C._is_tracing()
        or _C._are_functorch_transforms_active()
        or _C._is_any_autocast_enabled()
    )
    return not watched and is_plain_tensor(x) and (bias is None or is_plain_tensor(bias))


def is_plain_tensor(tensor: Tensor, *, may_train: bool = False) -> bool:
    """Whether its memory holds its values, and no derivative is being taken through it."""
    return (
        type(tensor) in _PLAIN_TYPES
        and not _C._dispatch_keys(tensor).raw_repr() & _UNUSUAL_IN_TENSOR
        and (may_train or not (is_grad_enabled() and tensor.requires_grad))
        and (forward_ad._current_level < 0 or forward_ad.unpack_dual(tensor).tangent is None)
    )
