"""The core as a JAX function.

Only 32-bit numbers cross a callback, since it may run on a thread where JAX has no others. So a
double travels as a pair of words, along a last axis; and narrower floats travel as float32.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from equilib._support.arrays import Vector
from equilib.layers.core import Core, Shape


@dataclass(frozen=True)
class _Call:
    """One way of calling a layer. Its methods are the callbacks, in numpy."""

    core: Core
    names: tuple[str, ...]
    eps: float
    is_double: bool

    def solve(self, *given: Any) -> list[Any]:
        out, states = self.core.forward(self.names, [*map(_unpack, given)], self.eps)
        return [_pack(out, self.is_double), _pack(states, True)]

    def pull_back(self, *given: Any) -> list[Any]:
        weights, states, *arrays = map(_unpack, given)
        gradients = self.core.backward(self.names, arrays, states, weights)
        return [_pack(gradient, self.is_double) for gradient in gradients]

    def send(self, array: Any) -> Any:
        return jax.lax.bitcast_convert_type(array, np.uint32) if self.is_double else array

    def receive(self, array: Any) -> Any:
        return jax.lax.bitcast_convert_type(array, np.float64) if self.is_double else array


@dataclass(frozen=True)
class _Callback:
    """JAX compiles anew for a callback that equals no earlier one, as closures never do."""

    call: _Call
    method: str

    def __call__(self, *arrays: Any) -> Any:
        return getattr(self.call, self.method)(*map(np.asarray, arrays))

    def run(self, results: list[Any], *arrays: Any) -> Any:
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return jax.pure_callback(self, results, *arrays, vmap_method="broadcast_all")
        return [jnp.asarray(part) for part in self(*arrays)]  # So that errors keep their type.


def _epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0.0


def _pack(array: Vector, is_double: bool) -> Any:
    with np.errstate(over="ignore"):
        return array[..., None].copy().view(np.uint32) if is_double else array.astype(np.float32)


def _unpack(array: Any) -> Vector:
    return np.ascontiguousarray(array).view(float)[..., 0] if array.dtype == np.uint32 else array


def _packed(shape: Shape, is_double: bool) -> Any:
    return jax.ShapeDtypeStruct(*(((*shape, 2), np.uint32) if is_double else (shape, np.float32)))


def _forward(call: _Call, *arrays: Any) -> Any:
    core, sent = call.core, [*map(call.send, arrays)]
    batch = core.batch_shape(call.names, [array.shape for array in arrays])
    results = [_packed(batch + core.shape, call.is_double), _packed((*batch, core.size), True)]
    out, states = _Callback(call, "solve").run(results, *sent)
    return call.receive(out), (states, *sent)


def _backward(call: _Call, saved: Any, weights: Any) -> Any:
    results = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in saved[1:]]
    gradients = _Callback(call, "pull_back").run(results, call.send(weights), *saved)
    return tuple(map(call.receive, gradients))


_equilibrium = jax.custom_vjp(
    lambda call, *arrays: _forward(call, *arrays)[0], nondiff_argnums=(0,)
)
_equilibrium.defvjp(_forward, _backward)


class JaxLayer:
    """What `jax_layer` returns."""

    def __init__(self, *arguments: Any) -> None:
        self._core = Core(*arguments)

    def __call__(self, /, **inputs: Any) -> Any:
        core, names = self._core, tuple(inputs)
        arrays = [jnp.asarray(value) for value in inputs.values()]
        shapes, kind = [array.shape for array in arrays], jnp.result_type(float, *arrays)
        batch, leading = core.batch_shape(names, shapes), core.leading(names, shapes)
        epsilons = [_epsilon(array.dtype) for array in arrays]
        call = _Call(core, names, core.constraint_error(names, epsilons), kind == np.float64)
        wide = kind if call.is_double else np.float32
        whole = (
            jnp.broadcast_to(array.astype(wide), batch + array.shape[len(own) :])
            for array, own in zip(arrays, leading, strict=True)
        )
        return _equilibrium(call, *whole).astype(kind)
