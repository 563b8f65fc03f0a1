"""What a layer is made from: a problem, whose inputs are its arrays, or a model."""

import pickle
from typing import Any

import numpy as np

from equilib._support.arrays import Vector, dense
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.errors import InvalidProblem
from equilib.problems.vi import VI

Data = dict[str, Vector]


def source_of(problem: Any, output: Any) -> "FromProblem | FromModel":
    if isinstance(problem, VI) and output is None:
        return FromProblem(problem)
    if not hasattr(problem, "_parts"):
        raise InvalidProblem("A layer needs a problem, or a Model with perhaps an output.")
    return FromModel(problem, output)


class FromProblem:
    """`shapes` are those of the inputs, and `shape` is that of the output."""

    def __init__(self, problem: VI) -> None:
        self._problem, self.shape = problem, (problem.n,)
        self.shapes = {key: getattr(problem, key).shape for key in problem._data_names}

    def problem(self, data: Data) -> VI:
        return self._problem.replace(**data)

    def moves_constraints(self, name: str) -> bool:
        return name not in ("W", "f")

    def as_vectors(self, rows: Data) -> Data | None:
        """The keywords of `solve_batch`, if these inputs are just that."""
        return rows if rows and rows.keys().isdisjoint("WAG") else None

    def solve(self, problem: VI, data: Data, options: dict[str, Any]) -> Solution:
        return solve(problem, **options)

    def read(self, data: Data, z: Vector) -> Vector:
        return z[: self._problem.n]

    def pull_back(self, at: Sensitivity, data: Data, z: Vector, weights: Vector) -> Data:
        found = at.vjp(weights)
        return {key: dense(found[key]) for key in data}


class FromModel:
    """It has the model as it is now, and leaves the parameters' values alone."""

    def __init__(self, model: Any, output: Any) -> None:
        from equilib.model.derivation.parameter_derivatives import ChainRule
        from equilib.model.session import Session

        d, self._pickled = model._current().derivation, _pickled(model, output)
        if output is None:
            output = np.concatenate([d.parts.refer_to(s).ravel() for s in d.variables.symbols])
        output, self._session = d.parts.ours(output, "The layer's output"), Session(d)
        self._chain, self.shape = ChainRule(d, output, d.parameters.symbols), output.shape
        self._spans = {symbol.name: span for symbol, span in d.parameters.spans.items()}
        self.shapes = {symbol.name: symbol.shape for symbol in d.parameters.symbols}
        self._defaults = d.parameter_values()
        graph = d.graph.copy()
        constraints = np.concatenate([d.slacks, graph.add(d.bounds)])
        function = graph.function(constraints, [d.at.parameters, d.at.variables])
        self._in_constraints = function.is_read()[: d.parameters.size]

    def __getstate__(self) -> bytes:
        if isinstance(self._pickled, Exception):
            raise pickle.PicklingError(f"The layer's model does not pickle: {self._pickled}")
        return self._pickled

    def __setstate__(self, pickled: bytes) -> None:
        FromModel.__init__(self, *pickle.loads(pickled))

    def _values(self, data: Data) -> Vector:
        values = self._defaults.copy()
        for name, value in data.items():
            if np.isnan(value).any():
                raise InvalidProblem(f"{name} holds a NaN.")
            values[self._spans[name]] = np.ravel(value)
        return values

    def problem(self, data: Data) -> VI:
        return self._session.data.at(self._values(data))

    def moves_constraints(self, name: str) -> bool:
        return bool(self._in_constraints[self._spans[name]].any())

    def as_vectors(self, rows: Data) -> Data | None:
        return None

    def solve(self, problem: VI, data: Data, options: dict[str, Any]) -> Solution:
        """From the model's own starts, so that the result does not depend on earlier calls."""
        rest = {"algorithm": "auto", "linsolver": "auto", **options}
        methods = rest.pop("algorithm"), rest.pop("linsolver")
        self._session.forget()
        return self._session.solve_at(problem, self._values(data), *methods, rest)

    def read(self, data: Data, z: Vector) -> Vector:
        return self._chain.value(z, self._values(data)).reshape(self.shape)

    def pull_back(self, at: Sensitivity, data: Data, z: Vector, weights: Vector) -> Data:
        values, every = self._values(data), np.arange(len(self._defaults))
        entries = np.concatenate([every[self._spans[name]] for name in data])
        entries = entries[np.isfinite(values[entries])]  # An absent limit moves nothing.
        gradient = self._chain.gradient(at, z, values, weights, entries)
        return {name: gradient[self._spans[name]].reshape(self.shapes[name]) for name in data}


def _pickled(model: Any, output: Any) -> bytes | Exception:
    """Taken at once, since the model may change. A fault matters only if the layer is pickled."""
    try:
        return pickle.dumps((model, output))
    except Exception as error:
        return error.with_traceback(None)
