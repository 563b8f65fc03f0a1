"""The core as a JAX function.

JAX may have no 64-bit numbers, so z travels between the passes as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from equilib.layers.core import Core


def _in_numpy(function: Callable[..., Any], results: list[Any], *arrays: Any) -> Any:
    def call(*given: Any) -> Any:
        found = function(*map(np.asarray, given))
        return [np.asarray(part, result.dtype) for part, result in zip(found, results, strict=True)]

    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jax.pure_callback(call, results, *arrays, vmap_method="broadcast_all")
    return [jnp.asarray(part) for part in call(*arrays)]  # So that errors keep their type.


def wrap(core: Core) -> Callable[..., Any]:
    def layer(**inputs: Any) -> Any:
        names, arrays = list(inputs), [jnp.asarray(value) for value in inputs.values()]
        shapes, kind = [array.shape for array in arrays], jnp.result_type(float, *arrays)
        batch, leading = core.batch_shape(names, shapes), core.leading(names, shapes)
        outputs = [
            jax.ShapeDtypeStruct(batch + core.shape, kind),
            jax.ShapeDtypeStruct((*batch, 2 * core.size), np.uint32),
        ]

        def solve(*given: Any) -> Any:
            out, z = core.forward(names, given)
            return out, np.ascontiguousarray(z).view(np.uint32)

        def pull_back(weights: Any, words: Any, *given: Any) -> Any:
            return core.backward(names, given, np.ascontiguousarray(words).view(float), weights)

        def forward(*given: Any) -> Any:
            out, words = _in_numpy(solve, outputs, *given)
            return out, (words, *given)

        def backward(saved: Any, weights: Any) -> Any:
            like = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in saved[1:]]
            return tuple(_in_numpy(pull_back, like, weights, *saved))

        function = jax.custom_vjp(lambda *given: forward(*given)[0])
        function.defvjp(forward, backward)
        pairs = zip(arrays, leading, strict=True)
        return function(
            *(jnp.broadcast_to(a.astype(kind), batch + a.shape[len(own) :]) for a, own in pairs)
        )

    return layer
