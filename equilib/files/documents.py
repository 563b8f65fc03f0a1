"""Problems and solutions as trees of plain values and arrays, which every format stores."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Vector, as_flat, as_numbers
from equilib.driver.solution import Record, Solution
from equilib.errors import InvalidProblem
from equilib.files import schema
from equilib.problems.builder import GameBuilder
from equilib.problems.game import QuadraticGame, checked_weights
from equilib.problems.operators import LowRankUpdate
from equilib.problems.players import Players, SharedRows, checked_names
from equilib.problems.vi import AffineVI
from equilib.verdict.certificates import Certificate
from equilib.verdict.residuals import Residuals

Tree = dict[str, Any]
CONSTRAINTS = ("A", "b", "G", "h", "lb", "ub")
_VECTORS = ("x", "nu", "lam", "nu_lb", "nu_ub")
_FACTS = ("message", "algorithm", "linsolver", "iterations", "factorizations", "evaluations")


def to_tree(item: AffineVI | Solution) -> Tree:
    tree = _solution_tree(item) if isinstance(item, Solution) else _problem_tree(item)
    if players := item.players:
        tree["sizes"], tree["applied_weights"] = players.sizes, players.weights
        tree["names"] = players.given_names and list(players.given_names)
        tree["shared_rows"] = [group._asdict() for group in players.shared]
    return {"version": schema.VERSION, **{k: v for k, v in tree.items() if v is not None}}


def _problem_tree(problem: AffineVI) -> Tree:
    W = problem.W
    tree = {"kind": "problem", "name": problem.name, "description": problem.description}
    return {
        **tree,
        "parameters": problem.parameters or None,
        "W": {"D": W.D, "U": W.U, "V": W.V} if isinstance(W, LowRankUpdate) else W,
        **{key: getattr(problem, key) for key in ("f", *CONSTRAINTS)},
    }


def _solution_tree(solution: Solution) -> Tree:
    history = np.array(solution.history, dtype=float).reshape(-1, len(Record._fields))
    certificate = solution.certificate
    return {
        "kind": "solution",
        "status": solution.status.value,
        **{key: getattr(solution, key) for key in (*_FACTS, "seconds", *_VECTORS)},
        "notes": list(solution.notes),
        "residuals": solution.residuals._asdict(),
        "history": dict(zip(Record._fields, history.T, strict=True)),
        "certificate": certificate and asdict(certificate),
        "costs": solution.player_costs,
    }


def from_tree(tree: Any) -> AffineVI | Solution:
    if not isinstance(tree, dict):
        raise InvalidProblem("it must hold one object, with keys such as W and f.")
    if isinstance(tree.get("kind"), str) and tree["kind"] == "solution":
        return _solution(schema.validate(schema.Solution, tree))
    if "players" in tree and "W" not in tree:
        return _built_game(schema.validate(schema.PlayerGame, tree))
    return _problem(schema.validate(schema.MatrixProblem, tree))


def _problem(document: schema.MatrixProblem) -> AffineVI:
    W, data = _array("W", document.W), _arrays(document, *CONSTRAINTS)
    data |= {"name": document.name, "description": document.description}
    if document.sizes is None:
        if any(getattr(document, key) is not None for key in schema.Roster.model_fields):
            raise InvalidProblem("names, shared_rows and applied_weights need sizes.")
        problem = AffineVI(W, document.f, **data)
    else:
        problem = game = QuadraticGame(W, document.f, document.sizes, names=document.names, **data)
        game.players = _completed(game.players, document, len(game.b), len(game.h))
    problem.parameters = document.parameters
    return problem


def _completed(
    players: Players, roster: schema.Roster, inequalities: int, equalities: int
) -> Players:
    if roster.shared_rows is not None:
        checked_names("shared_rows", [group.name for group in roster.shared_rows])
        for group in roster.shared_rows:
            if (
                not group.start
                <= group.stop
                <= (inequalities if group.matrix == "A" else equalities)
            ):
                raise InvalidProblem(f"shared_rows {group.name!r} lies outside {group.matrix}.")
        shared = tuple(SharedRows(**dict(group)) for group in roster.shared_rows)
        players = replace(players, shared=shared)
    if roster.applied_weights is not None:
        players = replace(players, weights=checked_weights(roster.applied_weights, players))
    return players


def _built_game(document: schema.PlayerGame) -> QuadraticGame:
    builder = GameBuilder(document.name, document.description)
    for player in document.players:
        data = _arrays(player, "p", "Q", "B", "C", *CONSTRAINTS)
        builder.add_player(player.name, couplings=_by_name(player.couplings or {}), **data)
    for shared in document.shared:
        if (shared.terms is None) == (shared.each is None):
            raise InvalidProblem(f"shared constraint {shared.name!r} needs either terms or each.")
        terms = _array("each", shared.each) if shared.terms is None else _by_name(shared.terms)
        builder.add_shared(shared.name, terms, shared.sense, shared.limit)
    game = builder.build()
    return game if document.weights is None else game.with_weights(document.weights)


def _solution(document: schema.Solution) -> Solution:
    n = len(_results("x", document.x))
    vectors: Tree = {key: _results(key, getattr(document, key)) for key in _VECTORS}
    if not len(vectors["nu_lb"]) == len(vectors["nu_ub"]) == n:
        raise InvalidProblem("x, nu_lb and nu_ub must have one length.")
    players = costs = certificate = None
    if document.sizes is not None:
        players = Players.of(document.sizes, document.names, n)
        players = _completed(players, document, len(vectors["nu"]), len(vectors["lam"]))
        costs = None if document.costs is None else _results("costs", document.costs, len(players))
    if document.certificate is not None:
        parts: Tree = {k: _results(k, v) for k, v in document.certificate if v is not None}
        certificate = Certificate(**parts)
    iterations = _results("history", document.history.iteration)
    if not np.isfinite(iterations).all():
        raise InvalidProblem("history.iteration must be finite.")
    columns = [
        _results("history", column, len(iterations)).tolist() for _, column in document.history
    ]
    return Solution(
        status=document.status,
        residuals=Residuals(*(float(value) for _, value in document.residuals)),
        notes=tuple(document.notes),
        history=tuple(Record(int(first), *rest) for first, *rest in zip(*columns, strict=True)),
        certificate=certificate,
        players=players,
        player_costs=costs,
        **vectors,
        **{key: getattr(document, key) for key in (*_FACTS, "seconds")},
    )


def _results(name: str, values: Any, size: int | None = None) -> Vector:
    return as_flat(name, [float(v) for v in values] if isinstance(values, list) else values, size)


def _arrays(document: Any, *keys: str) -> Tree:
    return {key: _array(key, getattr(document, key)) for key in keys}


def _by_name(matrices: Tree) -> Tree:
    return {name: _array(repr(name), matrix) for name, matrix in matrices.items()}


def _array(name: str, value: Any) -> Any:
    if isinstance(value, schema.LowRank):
        return LowRankUpdate(**_arrays(value, "D", "U", "V"))
    if not isinstance(value, schema.Sparse):
        return value
    entries = as_flat(f"{name}.values", value.values, None)
    places = []
    for axis, limit in zip(("rows", "columns"), value.shape, strict=True):
        indices = as_flat(f"{name}.{axis}", as_numbers(name, getattr(value, axis)), len(entries))
        if (outside := ~((indices >= 0) & (indices < limit) & (indices == indices.round()))).any():
            at = int(outside.argmax())
            raise InvalidProblem(
                f"{name}.{axis}[{at}] is {indices[at]:g}; the shape is {value.shape}."
            )
        places.append(indices.astype(np.int32))
    return sp.coo_array((entries, tuple(places)), shape=value.shape)


def sparse_tree(matrix: Any) -> Tree:
    entries = matrix.tocoo()
    shape = [int(size) for size in matrix.shape]
    return {"shape": shape, "rows": entries.row, "columns": entries.col, "values": entries.data}
