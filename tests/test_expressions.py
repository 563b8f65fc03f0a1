"""Expressions have numpy's values, and derivatives that agree with differences."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import equilib
from tests.helpers import full

SHAPES = [(), (1,), (3,), (2, 3), (3, 1), (3, 3), (2, 1, 3)]


def numbers(*shape):
    return np.cos(np.arange(1.0, 1 + math.prod(shape)) ** 2).reshape(shape).round(1)


def flat(a):
    return np.ravel(a)


def square(a):
    return np.outer(flat(a)[:3], flat(a)[-3:])


UNARY = [
    *(np.negative, np.square, np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.transpose),
    *(np.sum, np.mean, np.cumsum, np.ravel, np.squeeze, np.flip),
    lambda a: np.exp(np.sin(a)),
    lambda a: np.log(2 + a**2),
    lambda a: np.sqrt(1 + a * a),
    lambda a: 2 ** np.cos(a) / 3,
    lambda a: a ** np.resize([0, 1, 2, 3], np.shape(a)),
    lambda a: (1 + a**2) ** -0.7,
    lambda a: np.prod(np.tanh(a)),
    lambda a: np.cumprod(np.cos(np.atleast_1d(a)), axis=-1),
    lambda a: np.atleast_2d(a).sum(axis=-1),
    lambda a: np.atleast_2d(a).mean(0, keepdims=True),
    lambda a: np.atleast_2d(a)[..., ::-2].T,
    lambda a: flat(a)[[0, -1, 0]],
    lambda a: flat(a)[numbers(np.size(a)) > 0.4, None],
    lambda a: np.diff(np.atleast_1d(a), axis=0, prepend=0.5),
    lambda a: np.roll(a, 1),
    lambda a: np.tile(a, 2),
    lambda a: np.diag(flat(a)[:3]),
    lambda a: np.triu(square(a)) @ square(a).T,
    lambda a: np.trace(square(a)),
    lambda a: np.atleast_1d(a) @ numbers(np.atleast_1d(a).shape[-1], 2),
    lambda a: numbers(2, 2, np.size(a)) @ flat(a),
    lambda a: sp.csr_array(numbers(2, np.size(a))) @ flat(a),
    lambda a: flat(a) @ sp.csc_matrix(numbers(np.size(a), 3)),
    lambda a: np.kron(numbers(2), flat(a)[:2]),
    lambda a: np.where(numbers(*np.shape(a)) > 0, a, 1.0),
    lambda a: np.tensordot(numbers(2, *np.shape(a)), a, np.ndim(a)),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.logaddexp, np.append),
    lambda a, b: a / (2 + np.sin(b)),
    lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    lambda a, b: np.hypot(a, 1 + b**2),
    lambda a, b: np.concatenate([flat(a), [1.0], flat(b)]),
    lambda a, b: np.stack([a, a * np.sum(b)], axis=-1),
    lambda a, b: np.sum([a, a * np.mean(b)]),
    lambda a, b: np.matmul(a, b),
    lambda a, b: np.dot(a, b),
]
trees = st.recursive(
    st.sampled_from(["x", "y", "p", "total", "constant"]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def evaluate(tree, leaves, plain):
    """On `leaves`. What numpy refuses on the `plain` arrays must be refused, and is left out."""
    if isinstance(tree, str):
        return leaves[tree], plain[tree]
    operands, arrays = zip(*(evaluate(part, leaves, plain) for part in tree[1:]), strict=True)
    try:
        expected = tree[0](*arrays)
    except ValueError:
        with pytest.raises(ValueError, match=r"shape|dimension|Input operand"):
            tree[0](*operands)
        return operands[0], arrays[0]
    return tree[0](*operands), expected


@settings(max_examples=5 * settings().max_examples)
@given(trees, st.tuples(*[st.sampled_from(SHAPES)] * 3), st.integers(0, 99))
def test_random_expressions(tree, shapes, seed):
    rng, model = np.random.default_rng(seed), equilib.Model()
    x0, y0, p0 = (rng.uniform(-1, 1, shape) for shape in shapes)
    players = model.player("a"), model.player("b")
    x, y = (player.variable("v", v.shape) for player, v in zip(players, (x0, y0), strict=True))
    leaves = {"x": x, "y": y, "p": model.parameter("p", p0), "constant": numbers(3)}
    leaves["total"] = model.aggregate("total", np.sin(x) + y.sum())

    def plain(z):
        x, y = z[: x0.size].reshape(x0.shape), z[x0.size :].reshape(y0.shape)
        return {"x": x, "y": y, "p": p0, "constant": numbers(3), "total": np.sin(x) + y.sum()}

    def cost(value, own):
        return np.sum(np.arcsinh(value)) + np.sum(np.exp(own))

    z = np.r_[x0.ravel(), y0.ravel()]
    expression, expected = evaluate(tree, leaves, plain(z))
    for player, own in zip(players, (x, y), strict=True):
        player.minimize(cost(expression, own))
    found = model.solve(start=z, max_iter=0)
    problem, value = model.problem(), found.value(expression)
    assert value.shape == np.shape(expected)
    np.testing.assert_allclose(value, evaluate(tree, *[plain(found.x)] * 2)[1], 1e-11, 1e-12)

    def costs(z):
        value = evaluate(tree, plain(z), plain(z))[1]
        return np.repeat([cost(value, plain(z)[key]) for key in "xy"], [x0.size, y0.size])

    def differences(function):
        return (
            np.transpose([function(z + s) - function(z - s) for s in 1e-6 * np.eye(len(z))]) / 2e-6
        )

    for exact, estimate in (
        (problem.operator(z), differences(costs).diagonal()),
        (full(problem.jacobian(z)), differences(problem.operator)),
    ):
        np.testing.assert_allclose(exact, estimate, atol=1e-5 * (1 + abs(estimate).max()))


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda x: x + np.ones(2), r"coal.output \+ array\(2\).*\(3,\) and \(2,\)"),
        (lambda x: np.ones((2, 2)) @ x, r"coal.output.*\(2, 2\) and \(3,\)"),
        (lambda x: x <= [1, 2], "coal.output <= "),
        (lambda x: x[3], r"coal.output\[3\]"),
        (lambda x: x.sum(1), r"coal.output.sum\(1\)"),
        (lambda x: np.stack([x, x[:2]]), "stack.coal.output"),
        (lambda x: 0 <= x[0] <= 1, "coal.output.*chained"),
        (lambda x: 1 if x[0] else 2, "coal.output.*`if`"),
        (lambda x: 1 if x[0] > 1 else 2, "coal.output.*`if`"),
        (lambda x: max(x[0], 0), "coal.output.*not smooth.*t >= a"),
        (abs, r"abs\(coal.output\).*not smooth.*t >= -a"),
        (lambda x: np.maximum(x, 0), "not smooth.*t >= b"),
        (lambda x: x.min(), "not smooth.*t <= b"),
        (lambda x: np.clip(x, 0, 1), "not smooth.*bounds"),
        (lambda x: np.where(x >= 0, x, 0), "not smooth"),
        (np.linalg.norm, r"not smooth.*\*\*2"),
        (lambda x: math.log(x[0]), "np.log"),
        (lambda x: np.zeros(3).__iadd__(x), r"a = a \+ b"),
        (np.fft.fft, "np.fft cannot"),
        (lambda x: x + equilib.Model().variable("y"), "`y` belongs to another model"),
    ],
)
def test_mistakes_name_the_expression(write, words):
    with pytest.raises(equilib.InvalidProblem, match=words):
        write(equilib.Model().player("coal").variable("output", 3))


def test_kinks_are_fine_on_parameters():
    model = equilib.Model()
    p, x = model.parameter("p", [-2.0, 3.0]), model.variable("x", 2)
    model.pair(x, x - abs(p) - np.maximum(p, 0) - p.max() - np.clip(p, None, 1))
    np.testing.assert_allclose(model.solve().value(x), [3, 10])
