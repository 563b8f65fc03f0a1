"""An equilibrium as a differentiable function in PyTorch or JAX, imported on first use."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Literal

__all__ = ["jax_layer", "torch_layer"]


def torch_layer(
    problem: Any,
    *,
    output: Any = None,
    on_failure: Literal["raise", "nan"] = "raise",
    **options: Any,
) -> Callable[..., Any]:
    """A function from tensors to the equilibrium, through which gradients flow.

    Call it with keywords: any of W, f, A, b, G, h, lb and ub for a problem, or a model's parameters
    by name. What is left out keeps its value. Leading axes are a batch.

    Parameters
    ----------
    problem : a VI, a game or a Model
    output : for a Model, the expression to return; by default all of its variables, flat
    on_failure : "raise" makes a solve that fails raise `NotSolved`, with its index. With "nan" the
        batch goes on: that member is NaN, and gives no gradient.
    **options : those of `Solver`
    """
    _require("torch")
    from equilib.layers.for_torch import TorchLayer

    return TorchLayer(problem, output, options, on_failure)


def jax_layer(
    problem: Any,
    *,
    output: Any = None,
    on_failure: Literal["raise", "nan"] = "raise",
    **options: Any,
) -> Callable[..., Any]:
    """As `torch_layer`, for JAX. It works under `jit`, `grad` and `vmap`.

    Parameters
    ----------
    problem, output, on_failure, **options : as for `torch_layer`
    """
    _require("jax")
    from equilib.layers.for_jax import JaxLayer

    return JaxLayer(problem, output, options, on_failure)


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise ImportError(f"This layer needs the extra `{package}`: pip install {package}")
