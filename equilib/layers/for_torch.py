"""The core as a PyTorch function. Doubles stay on the CPU, since some devices have none."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch

from equilib._support.arrays import as_numbers
from equilib.layers.core import Core

# torch.compile would trace into the solver, as if numpy's functions were its own.
_untraced: Callable[[Callable[..., Any]], Callable[..., Any]] = torch.compiler.disable


@_untraced
def _in_numpy(function: Callable[..., Any], *tensors: Any) -> Any:
    return tuple(map(torch.from_numpy, function(*(tensor.detach().numpy() for tensor in tensors))))


class _InNumpy(torch.autograd.Function):  # type: ignore[misc]
    """Calls a function of arrays that all have the same leading axes, and so can take one more."""

    @staticmethod
    def forward(function: Any, _: Any, *tensors: Any) -> Any:
        return _in_numpy(function, *tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.pull_back = inputs[1]
        context.save_for_backward(outputs[-1], *inputs[2:])

    @staticmethod
    @_untraced
    def backward(context: Any, weights: Any, *_: Any) -> Any:
        if context.pull_back is None:
            raise NotImplementedError("An equilibrium layer has first derivatives only.")
        return None, None, *_InNumpy.apply(context.pull_back, None, weights, *context.saved_tensors)

    @staticmethod
    def vmap(batch: Any, axes: Any, function: Any, pull_back: Any, *tensors: Any) -> Any:
        stacked = (
            tensor.expand(batch.batch_size, *tensor.shape)
            if axis is None
            else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, axes[2:], strict=True)
        )
        results = _InNumpy.apply(function, pull_back, *stacked)
        return results, (0,) * len(results)


class TorchLayer:
    """What `torch_layer` returns."""

    @_untraced
    def __init__(self, *arguments: Any) -> None:
        self._core = Core(*arguments)

    @_untraced
    def __call__(self, /, **inputs: Any) -> Any:
        core, names = self._core, list(inputs)
        if not names:
            return torch.from_numpy(core.forward([], [])[0])
        tensors = [_as_tensor(name, value) for name, value in inputs.items()]
        shapes = [tensor.shape for tensor in tensors]
        batch, leading = core.batch_shape(names, shapes), core.leading(names, shapes)
        epsilons = [torch.finfo(t.dtype).eps if t.is_floating_point() else 0.0 for t in tensors]
        eps = core.constraint_error(names, epsilons)
        out, _ = _InNumpy.apply(
            lambda *arrays: core.forward(names, arrays, eps),
            lambda weights, states, *arrays: core.backward(names, arrays, states, weights),
            *(
                tensor.cpu().double().expand(batch + tensor.shape[len(own) :])
                for tensor, own in zip(tensors, leading, strict=True)
            ),
        )
        return _like([value for value in inputs.values() if torch.is_tensor(value)], out)


def _as_tensor(name: str, value: Any) -> Any:
    if torch.is_tensor(value):
        return value if value.layout is torch.strided else value.to_dense()
    is_narrow = getattr(value, "dtype", None) in (np.dtype(np.float32), np.dtype(np.float16))
    return torch.from_numpy(np.array(value) if is_narrow else as_numbers(name, value))


def _like(given: list[Any], out: Any) -> Any:
    """In the dtype of the given tensors, and then on their device."""
    device = next((tensor.device for tensor in given if tensor.device.type != "cpu"), None)
    kinds = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    if kinds:
        out = out.to(reduce(torch.promote_types, kinds))
    elif device is not None:
        out = out.float()
    return out if device is None else out.to(device)
