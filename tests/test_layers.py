"""The layers' core in numpy; and, under `make layers`, its two shells."""

from importlib import import_module

import numpy as np
import pytest

import equilib
from equilib.layers import jax_layer, torch_layer
from equilib.layers.core import Core
from tests.helpers import full
from tests.test_derivatives import KEYS, random_game

GAME = random_game(3, "sparse")
DATA = {key: full(getattr(GAME, key)) for key in KEYS}
VI = equilib.AffineVI(**DATA)
BATCH = GAME.f * np.linspace(0.5, 1.5, 3)[:, None]
ANSWERS = np.array([equilib.solve(GAME.replace(f=f), "pd-ipm").x for f in BATCH])
HOPELESS = np.array([GAME.b, GAME.b - 1e3, GAME.b])


def market(curved):
    model = equilib.Model()
    top, cost = model.parameter("top", [9.0, 12.0]), model.parameter("unit cost", 1.0)
    q = [(firm := model.player(name), firm.variable("q", 2, lb=0)) for name in "ab"]
    price = top - model.aggregate("total", q[0][1] + q[1][1])
    for firm, x in q:
        firm.maximize(price @ x - cost * (x ** (3 if curved else 1)).sum())
    return model, price


def test_the_core_solves_and_differentiates_a_batch():
    core = Core(GAME, None, {})
    x, z = core.forward(["f"], [BATCH])
    np.testing.assert_allclose(x, ANSWERS, atol=1e-9)
    (gradient,), step = core.backward(["f"], [BATCH], z, x), 1e-6 * np.eye(8)[2]
    ahead, behind = ((core.forward(["f"], [BATCH + s])[0] ** 2).sum(1) / 2 for s in (step, -step))
    np.testing.assert_allclose(gradient[:, 2], (ahead - behind) / 2e-6, atol=1e-6)


def test_the_core_leaves_a_model_as_it_is():
    model, price = market(False)
    found = Core(model, price, {}).forward(["unit cost"], [[0.0, 3.0]])[0]
    np.testing.assert_allclose(found, [[3, 4], [5, 6]])
    np.testing.assert_allclose(model.solve().value(price), [11 / 3, 14 / 3])


@pytest.mark.parametrize(
    ("problem", "name", "array", "words"),
    [
        (GAME, "b", HOPELESS, "index 1: infeasible"),
        (GAME, "A", np.array([DATA["A"], np.nan * DATA["A"]]), "index 1: A.*NaN"),
        (market(True)[0], "top", [[9, 9], [9, 9], [np.nan, 9]], "index 2: top holds a NaN"),
        (GAME, "F", BATCH, "Did you mean 'f'"),
        (GAME, "f", BATCH.T, r"must end in \(8,\)"),
    ],
)
def test_failures_are_reported(problem, name, array, words):
    with pytest.raises(equilib.InvalidProblem, match=words):
        Core(problem, None, {}).forward([name], [array])


@pytest.mark.layers
class TestTorch:
    def test_gradcheck_in_all_data(self):
        torch, layer = import_module("torch"), torch_layer(VI)
        for data in DATA, {"f": BATCH, "b": GAME.b}:
            tensors = [torch.tensor(array, requires_grad=True) for array in data.values()]
            assert torch.autograd.gradcheck(
                lambda *given, keys=data: layer(**dict(zip(keys, given, strict=True))), tensors
            )

    @pytest.mark.parametrize("curved", [False, True])
    def test_gradcheck_of_a_model(self, curved):
        torch, layer = import_module("torch"), torch_layer(market(curved)[0])
        top, cost = (
            torch.tensor(np.array(v), requires_grad=True) for v in ([9.0, 5.0], [1.0, 2.0])
        )
        assert torch.autograd.gradcheck(lambda a, b: layer(top=a, **{"unit cost": b}), (top, cost))

    def test_dtypes_transforms_and_failures(self):
        torch, layer = import_module("torch"), torch_layer(GAME)
        f = torch.tensor(BATCH, dtype=torch.float32, requires_grad=True)
        (x := layer(f=f, b=GAME.b)).square().sum().backward()
        assert x.dtype == f.grad.dtype == torch.float32
        np.testing.assert_allclose(x.detach(), ANSWERS, atol=1e-5)
        each = torch.func.vmap(torch.func.grad(lambda f: layer(f=f).square().sum()))(f.detach())
        np.testing.assert_allclose(each, f.grad, atol=1e-5)
        with pytest.raises(equilib.NotSolved, match="index 1"):
            layer(b=torch.tensor(HOPELESS))


@pytest.mark.layers
class TestJax:
    def test_jit_grad_and_vmap_in_single_precision(self):
        jax, layer = import_module("jax"), jax_layer(GAME)
        x = jax.jit(jax.vmap(lambda f: layer(f=f, b=GAME.b)))(BATCH)
        assert x.dtype == np.float32
        np.testing.assert_allclose(x, ANSWERS, atol=1e-5)
        slope = jax.grad(lambda f: (layer(f=f) ** 2).sum())
        one = GAME.replace(f=BATCH[1])
        expected = equilib.sensitivity(one, equilib.solve(one)).vjp(2 * ANSWERS[1])["f"]
        for found in slope(BATCH), jax.jit(slope)(BATCH), jax.jit(jax.vmap(slope))(BATCH):
            np.testing.assert_allclose(found[1], expected, atol=1e-4)

    def test_a_models_jacobian_in_double_precision(self):
        jax, (model, price) = import_module("jax"), market(True)
        layer, top = jax_layer(model, output=price), np.array([9.0, 12.0])
        with jax.enable_x64(True):
            found = jax.jacrev(lambda top: layer(top=top))(top)
        ahead, behind = (
            Core(model, price, {}).forward(["top"], [top + s])[0] for s in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(found, np.diag(ahead - behind) / 2e-5, atol=1e-8)

    def test_a_failure_has_its_index(self):
        jax, layer = import_module("jax"), jax_layer(GAME)
        with pytest.raises(equilib.NotSolved, match="index 1"):
            layer(b=HOPELESS)
        with pytest.raises(Exception, match="index 1: infeasible"):
            jax.jit(jax.vmap(lambda b: layer(b=b)))(HOPELESS).block_until_ready()
