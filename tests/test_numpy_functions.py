"""Each of numpy's functions gives numpy's value on expressions, or a clear refusal."""

import inspect
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import settings
from scipy import special

import equilib
from equilib.model import parts  # noqa: F401
from equilib.model.algebra.dispatch import HANDLERS

FUNCTIONS = sorted(
    filter(callable, HANDLERS), key=lambda f: (f.__name__, str(inspect.getmodule(f)))
)
ALWAYS_REFUSED = {"round", "rint", "heaviside", "sort", "less", "greater", "not_equal"}
SHAPES = [(), (1,), (3,), (3,), (2, 3), (3, 1), (3, 3), (3, 3), (2, 3, 3)]
AXES = [0, 1, -1, 2, None, (0, 1), (-1, 0)]
ARRAY, ARRAYS = object(), object()
SUBSCRIPTS = ["ij,j", "ii", "ii->i", "...j,...j->...", "ij,jk", "i,j->ji", "bij,jk->kb", "ij,ij,j"]
# What to try for each argument. Any other is an array.
CHOICES = {
    **dict.fromkeys(("axis", "source", "destination"), AXES),
    **dict.fromkeys(("axis1", "axis2", "k", "offset", "n", "shift"), (0, 1, -1, 2)),
    **dict.fromkeys(
        ("keepdims", "returned", "subok", "copy", "optimize", "return_sign"), (True, False)
    ),
    **dict.fromkeys(("shape", "newshape", "reps"), (-1, 3, (3, 3), (3, -1), (2, 3, 3), (2,))),
    **dict.fromkeys(("repeats", "indices", "obj"), (0, 2, [0, 2, 1], [-1])),
    **dict.fromkeys(("arrays", "tup"), (ARRAYS,)),
    **dict.fromkeys(("a_min", "a_max", "min", "max", "prepend", "append"), (ARRAY, 0.5)),
    **dict.fromkeys(("out", "device", "kind", "stable"), (None,)),
    "axes": [None, 0, 1, 2, (1, 0), ([0], [-1]), (2, 0, 1)],
    "ord": [None, 0, 1, 2, 3, -1, np.inf, -np.inf, "fro", "nuc"],
    "order": ["C", "F", "K"],
    "dtype": [None, float, int],
    "mode": ["raise", "wrap", "clip", "full", "same", "valid", "edge", "mean"],
    **dict.fromkeys(("pad_width", "indices_or_sections"), (1, 3, (1, 2))),
    **dict.fromkeys(("ddof", "correction"), (0, 0.5)),
    "casting": ["same_kind"],
    "initial": [2.0],
    "decimals": [1],
    "where": [True, np.array([True, False, True])],
    "condition": [True, np.array([True, False, True]), [[True], [False], [True]]],
}
# Older versions of numpy give no signature for a compiled function.
STAND_INS = {
    "where": lambda condition, x, y, /: None,
    "concatenate": lambda arrays, /, axis=0: None,
    **dict.fromkeys(("dot", "inner", "vdot"), lambda a, b, /: None),
}


def random_call(function, rng):
    """Arguments by position and by keyword, with arrays as they are and other values as given."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    shape = pick(SHAPES)

    def drawn(choice):
        if choice is ARRAYS:
            return [drawn(ARRAY) for _ in range(rng.integers(1, 4))]
        if choice is not ARRAY:
            return choice
        values = rng.uniform(0.1, 0.9, shape if rng.random() < 0.6 else pick(SHAPES))
        signs = rng.choice([1, -1], values.shape) if is_signed else 1
        return np.array(signs * values + (function.__name__ == "arccosh"))

    is_signed = rng.random() < 0.5 and function not in vars(np.emath).values()
    if isinstance(function, np.ufunc):
        options = pick([{}, {}, {"dtype": float}, {"dtype": np.float32}, {"where": True}])
        return [drawn(ARRAY) for _ in range(function.nin)], options
    if function is np.einsum:
        words = (subscripts := pick(SUBSCRIPTS)).partition("->")[0].split(",")
        shapes = [(3,) * len(word.replace("...", "b")) for word in words]
        return [subscripts, *(rng.uniform(-1, 1, s) for s in shapes)], {
            "optimize": pick([True, False])
        }
    if function is np.linalg.solve:  # Only an array of floats is made symbolic.
        return [rng.uniform(-1, 1, (3, 3)).tolist(), drawn(ARRAY)], {}
    arguments, options, by_position = [], {}, True
    for name, p in inspect.signature(STAND_INS.get(function.__name__, function)).parameters.items():
        is_required = p.default is p.empty or (function is np.clip and name.startswith("a_"))
        if p.kind is p.VAR_KEYWORD:
            continue
        if not is_required and rng.random() < (0.3 if name in ("axis", "ord", "weights") else 0.6):
            by_position = False
            continue
        is_positional = p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL)
        by_position &= is_positional or (p.kind is not p.KEYWORD_ONLY and rng.random() < 0.8)
        value = drawn(pick(CHOICES.get(name, [ARRAY])))
        if by_position:
            arguments.append(value)
        elif not is_positional:
            options[name] = value
    return arguments, options


def value_of(result, solution):
    if isinstance(result, tuple | list) and result and not isinstance(result[0], int):
        return [value_of(part, solution) for part in result]
    if hasattr(result, "slack"):
        slack = solution.value(result.slack)
        return slack == 0 if result.is_equality else slack >= 0
    return solution.value(result) if hasattr(result, "node") else result


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_function_has_numpys_value_or_is_refused(function):
    model, rng, outcomes = equilib.Model(), np.random.default_rng(0), Counter()
    model.pair(x := model.variable("x"), x)
    solution, names = model.solve(), map(str, range(10**6))

    def symbolic(value):
        """A variable is 0 at the solution, so it leaves the values as they are."""
        if isinstance(value, list) and value and isinstance(value[0], np.ndarray):
            return [*map(symbolic, value)]
        if not (isinstance(value, np.ndarray) and value.dtype == float):
            return value
        kinds.append(rng.integers(3) if kinds else rng.integers(2))
        parameter = model.parameter(next(names), value)
        return (parameter, parameter + x, value)[kinds[-1]]

    wanted = settings().max_examples // 5
    for _ in range(100 * wanted):
        if outcomes["agreed"] >= wanted or outcomes["refused"] >= 10 * wanted:
            break
        (arguments, options), kinds = random_call(function, rng), []
        try:
            with np.errstate(all="raise"):
                expected = function(*arguments, **options)
        except (ValueError, TypeError, IndexError, ArithmeticError, UserWarning):
            continue
        try:
            result = function(
                *map(symbolic, arguments), **{k: symbolic(v) for k, v in options.items()}
            )
        except equilib.InvalidProblem as error:
            assert "`" in str(error)  # noqa: PT017
            outcomes["refused"] += 1
            continue
        found, call = value_of(result, solution), f"{arguments} {options}"
        for ours, theirs in zip(
            *(v if isinstance(found, list) else [v] for v in (found, expected)), strict=True
        ):
            assert np.shape(ours) == np.shape(theirs), call
            np.testing.assert_allclose(ours, theirs, 1e-11, 1e-13, err_msg=call)
        outcomes["agreed"] += 1
    assert outcomes["refused" if function.__name__ in ALWAYS_REFUSED else "agreed"] >= wanted


def solved_at(value):
    model = equilib.Model()
    model.pair(x := model.variable("x", np.shape(value)), x - value)
    return x, model.solve()


@pytest.mark.parametrize("kind", [sp.csr_matrix, lambda A: sp.csr_matrix(A).todense()])
def test_a_star_with_a_matrix_class_is_never_taken_by_entry(kind):
    A, value = np.random.default_rng(0).uniform(1, 2, (2, 3, 3))
    (X, solution), matrix = solved_at(value), kind(A)
    with pytest.raises(equilib.InvalidProblem, match="matrix product"):
        X * matrix
    if sp.issparse(matrix):
        np.testing.assert_allclose(solution.value(matrix * X), A @ value)
    else:
        with pytest.raises(equilib.InvalidProblem, match="matrix product"):
            matrix * X
    np.testing.assert_allclose(solution.value(X * sp.csr_array(A)), A * value)


def test_a_norm_takes_its_order_second():
    model = equilib.Model()
    a = model.parameter("a", [[1.0, -2.0], [3.0, 4.0]])
    model.pair(x := model.variable("x"), x - np.linalg.norm(a, 1))
    assert model.solve().value(x) == pytest.approx(6)


def test_the_form_that_is_offered_for_a_cone_works():
    """The nearest point of the cone to (3, 4; 1) is (1.8, 2.4; 3)."""
    player = (model := equilib.Model()).player("p")
    a, r = player.variable("a", 2), player.variable("r")
    with pytest.raises(
        equilib.InvalidProblem, match=r"np.sqrt\(\(a\*\*2\).sum\(\) \+ e\*\*2\) <= r"
    ):
        np.linalg.norm(a) <= r  # noqa: B015
    player.minimize(((a - [3, 4]) ** 2).sum() + (r - 1) ** 2)
    player.constrain("cone", np.sqrt((a**2).sum() + 1e-6**2) <= r)
    np.testing.assert_allclose(model.solve().x[:3], [1.8, 2.4, 3], 1e-6)


def test_entropy_and_logsumexp_have_their_slopes():
    """Both minima are at a softmax, and neither formula overflows."""
    cost, model = np.array([1000.0, 1001.0, 1003.0]), equilib.Model()
    mixer, fitter = model.player("mixer"), model.player("fitter")
    p, u = mixer.variable("p", 3, lb=0), fitter.variable("u", 3, start=cost)
    mixer.minimize(cost @ p + special.xlogy(p, p).sum())
    mixer.constrain("all", p.sum() == 1)
    fitter.minimize(special.logsumexp(u) + ((u - cost) ** 2).sum() / 2)
    solution = model.solve(tol=1e-11)
    np.testing.assert_allclose(solution.value(p), special.softmax(-cost), 1e-5)
    np.testing.assert_allclose(cost - solution.value(u), special.softmax(solution.value(u)), 1e-5)


def test_scipy_is_as_before_on_numbers():
    assert special.logsumexp([0, 0], b=[1, -3], return_sign=True) == (pytest.approx(np.log(2)), -1)
    assert "keepdims" in inspect.signature(special.logsumexp).parameters
