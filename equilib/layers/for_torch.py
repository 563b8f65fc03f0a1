"""The core as a PyTorch function."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch

from equilib.layers.core import Core


class _InNumpy(torch.autograd.Function):  # type: ignore[misc]
    """Calls a function of arrays that all have the same leading axes, and so can take one more."""

    @staticmethod
    def forward(function: Any, _: Any, *tensors: Any) -> Any:
        results = function(*(tensor.detach().cpu().double().numpy() for tensor in tensors))
        return tuple(torch.from_numpy(result).to(tensors[0].device) for result in results)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.pull_back = inputs[1]
        context.save_for_backward(outputs[-1], *inputs[2:])

    @staticmethod
    def backward(context: Any, weights: Any, *_: Any) -> Any:
        if context.pull_back is None:
            raise NotImplementedError("An equilibrium layer has first derivatives only.")
        z, *tensors = context.saved_tensors
        gradients = _InNumpy.apply(context.pull_back, None, weights, z, *tensors)
        return None, None, *(g.to(t.dtype) for g, t in zip(gradients, tensors, strict=True))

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


def wrap(core: Core) -> Callable[..., Any]:
    def layer(**inputs: Any) -> Any:
        names = list(inputs)
        kinds = [v.dtype for v in inputs.values() if torch.is_tensor(v) and v.is_floating_point()]
        if not names:
            return torch.from_numpy(core.forward([], [])[0])
        tensors = [
            v.to_dense() if torch.is_tensor(v) else torch.tensor(np.array(v))
            for v in inputs.values()
        ]
        shapes = [tensor.shape for tensor in tensors]
        batch, leading = core.batch_shape(names, shapes), core.leading(names, shapes)
        whole = [
            t.expand(batch + t.shape[len(own) :]) for t, own in zip(tensors, leading, strict=True)
        ]
        out, _ = _InNumpy.apply(
            lambda *arrays: core.forward(names, arrays),
            lambda weights, z, *arrays: core.backward(names, arrays, z, weights),
            *whole,
        )
        return out.to(reduce(torch.promote_types, kinds)) if kinds else out

    return layer
