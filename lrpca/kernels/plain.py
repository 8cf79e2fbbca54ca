"""Whether a tensor may be read behind torch's back, by a kernel or by the host."""

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad
from torch.compiler import is_compiling

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_plain(*tensors: Tensor) -> bool:
    """Whether they have memory of their own, and nothing traces or transforms torch's work."""
    # Dynamo knows the answer to the first, and so never meets the calls that it cannot trace.
    if is_compiling() or is_transformed() or _len_torch_dispatch_stack() or _is_tracing():
        return False
    for tensor in tensors:  # noqa: SIM110 - a generator would double the cost.
        if type(tensor) not in _PLAIN_TYPES or tensor.is_meta:
            return False
    return True


def is_transformed() -> bool:
    """Whether this runs within a transform of `torch.func`, or under forward differentiation."""
    return _are_functorch_transforms_active() or forward_ad._current_level >= 0
