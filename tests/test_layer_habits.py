"""Layers in training loops: rounded data, failures, overflows, pickles and compilers."""

import copy
import pickle
from importlib import import_module

import numpy as np
import pytest

import equilib
from equilib.layers import jax_layer, torch_layer
from equilib.layers.core import Core
from tests.test_layers import ANSWERS, BATCH, GAME, HOPELESS, market

RELU = equilib.AffineVI(2 * np.eye(2), [0, 0], lb=0)  # x = relu(-f / 2)
TURNED = equilib.AffineVI([[2, 1], [-1, 2]], [0, 0], lb=0)  # f = (-4, -3) gives x = (1, 2).
SINGLE = float(np.finfo(np.float32).eps)


def transport(form, n=4):
    rng, model = np.random.default_rng(0), equilib.Model()
    a, b = (model.parameter(name, np.ones(n) / n) for name in "ab")
    cost = model.parameter("cost", rng.uniform(size=(n, n)))
    plan = (player := model.player("p")).variable("plan", (n, n), lb=0)
    player.minimize((cost * plan + plan**2 + (plan**4 if form == "curved" else 0)).sum())
    player.constrain("rows", plan.sum(1) <= a if form == "inequalities" else plan.sum(1) == a)
    player.constrain("columns", plan.sum(0) == b)
    return model, plan


def margins(count=3, n=4):
    logits = np.exp(np.random.default_rng(1).normal(size=(2, count, n)))
    return logits / logits.sum(axis=-1, keepdims=True)


@pytest.mark.filterwarnings("ignore::UserWarning")  # Tight inequalities are a kink.
@pytest.mark.parametrize("form", ["equalities", "inequalities", "curved"])
def test_margins_need_agree_only_to_their_rounding(form):
    core, (a, b), names = Core(*transport(form), {}, "nan"), margins(), ["a", "b", "cost"]
    cost, weights = np.random.default_rng(2).uniform(size=(2, 4, 4))
    eps = core.constraint_error(names, [SINGLE, SINGLE, 0])
    assert core.constraint_error(names, [0, 0, SINGLE]) == 0
    exact, states = core.forward(names, [a, b, cost])
    rounded = [a, b * (1 + np.array([[2], [6], [20]]) * SINGLE), cost]
    assert np.isnan(core.forward(names, rounded)[0]).all()
    plan, moved = core.forward(names, rounded, eps)
    np.testing.assert_allclose(plan[:2], exact[:2], atol=2e-6)
    assert np.isnan(plan[2]).all()
    expected = core.backward(names, [a, b, cost], states, weights)[2]
    found = core.backward(names, rounded, moved, weights)[2]
    np.testing.assert_allclose(found[:2], expected[:2], atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "name", "array"),
    [
        (GAME, "b", HOPELESS),
        (market(False)[0], "top", np.array([[9, 9], [np.nan, 9], [8, 7]])),
        (market(True)[0], "top", np.array([[9, 9], [np.nan, 9], [8, 7]])),
    ],
)
def test_a_batch_may_go_on_past_a_failure(problem, name, array):
    core = Core(problem, None, {}, "nan")
    x, states = core.forward([name], [array])
    (gradient,) = core.backward([name], [array], states, x)
    assert np.isnan(x[1]).all()
    assert not gradient[1].any()
    alone, states = core.forward([name], [array[::2]])
    np.testing.assert_allclose(x[::2], alone, atol=1e-8, equal_nan=False)
    expected = core.backward([name], [array[::2]], states, alone)[0]
    np.testing.assert_allclose(gradient[::2], expected, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("weights", "in_f", "in_lb"),
    [
        ([np.inf, 1], [0, -0.5], [np.inf, 0]),
        ([np.nan, 1e300], [0, -0.5e300], [np.nan, 0]),
        ([1, -np.inf], [0, np.inf], [1, 0]),
        ([1, np.nan], [0, np.nan], [1, 0]),
    ],
)
def test_weights_that_are_not_finite_pass_through(weights, in_f, in_lb):
    core, names, arrays = Core(RELU, None, {}), ["f", "lb"], [[4.0, -1.0], [0.0, 0.0]]
    found = core.backward(names, arrays, core.forward(names, arrays)[1], weights)
    np.testing.assert_allclose(found, [in_f, in_lb])


def test_an_absent_limit_spoils_no_gradient():
    model = equilib.Model()
    wish, cap = model.parameter("wish", 5.0), model.parameter("cap", 1.0)
    q = (player := model.player("p")).variable("q")
    player.minimize((q - wish) ** 2)
    model.shared("limit", q <= cap)
    core, names, arrays = Core(model, q, {}), ["wish", "cap"], [5.0, [4.0, np.inf]]
    found = core.backward(names, arrays, core.forward(names, arrays)[1], [1, 1])
    np.testing.assert_allclose(found, [[0, 1], [1, 0]], atol=1e-12)


def test_a_pickle_holds_the_model_as_it_was():
    model, price = market(False)
    core = Core(model, price, {})
    model.player("late").variable("q", lb=0)
    found = pickle.loads(pickle.dumps(core)).forward(["unit cost"], [[0.0, 3.0]])[0]
    np.testing.assert_allclose(found, [[3, 4], [5, 6]])


def test_an_empty_batch_and_a_mistyped_option():
    assert Core(GAME, None, {}).forward(["f"], [BATCH[:0]])[0].shape == (0, GAME.n)
    with pytest.raises(equilib.InvalidOption, match="'nan'"):
        Core(GAME, None, {}, "skip")
    with pytest.raises(equilib.InvalidOption, match="'tol'"):
        Core(GAME, None, {"toll": 1e-6})


@pytest.mark.layers
class TestTorch:
    def test_a_pickled_layer_in_a_compiled_step(self):
        torch = import_module("torch")
        layer = copy.deepcopy(pickle.loads(pickle.dumps(torch_layer(TURNED))))

        @torch.compile(backend="aot_eager")
        def step(f):
            x = layer(f=2 * f) + 0 * torch_layer(TURNED)(f=f)
            x.sum().backward()
            return x

        f = torch.tensor([-2.0, -1.5], requires_grad=True)
        np.testing.assert_allclose(step(f).detach(), [1, 2])
        np.testing.assert_allclose(f.grad, [-1.2, -0.4], rtol=1e-6)

    def test_mixed_precision_skips_a_step_that_overflows(self):
        torch = import_module("torch")
        f, scaler = torch.tensor([-4.0, -3.0], requires_grad=True), torch.amp.GradScaler("cpu")
        with torch.autocast("cpu", torch.float16):
            x = torch_layer(TURNED)(f=torch.eye(2) @ f[:, None] @ torch.ones(1))
        assert x.dtype == torch.float16
        scaler.scale(x.float().square().sum()).backward()
        scaler.step(torch.optim.SGD([f], 0.1))
        scaler.update()
        assert (f.tolist(), scaler.get_scale()) == ([-4, -3], 2**15)

    @pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
    def test_softmaxes_as_margins(self, dtype):
        torch, (model, plan) = import_module("torch"), transport("equalities")
        a, b = torch.tensor(margins(8)).log().to(kind := getattr(torch, dtype)).softmax(-1)
        found = torch_layer(model, output=plan)(a=a, b=b)
        assert found.dtype == kind
        assert torch.allclose(found.sum(-1), a, rtol=8 * torch.finfo(kind).eps)

    def test_no_double_goes_to_a_device(self):
        """PyTorch's meta device stands in for a real one, on the result's way back."""
        torch, shell = import_module("torch"), import_module("equilib.layers.for_torch")
        for given, expected in (torch.float16, torch.float16), (torch.int32, torch.float32):
            tensors = [torch.ones(2, dtype=given), torch.ones(2, dtype=given, device="meta")]
            out = shell._like(tensors, torch.ones(2, dtype=torch.float64))
            assert (out.device.type, out.dtype) == ("meta", expected)


@pytest.mark.layers
class TestJax:
    def test_a_pickled_layer_compiles_once(self):
        jax, compiled = import_module("jax"), []
        layer = pickle.loads(pickle.dumps(jax_layer(GAME)))
        (step := jax.vmap(jax.grad(lambda f: layer(f=f).sum())))(BATCH)
        jax.monitoring.register_event_duration_secs_listener(
            lambda name, *_, **__: compiled.append(name.endswith("backend_compile_duration"))
        )
        step(2 * BATCH)
        assert not any(compiled)
        step(BATCH[:2])
        assert any(compiled)

    def test_bfloat16_with_a_failure(self):
        jax, layer = import_module("jax"), jax_layer(TURNED, on_failure="nan")
        f = jax.numpy.array([[-4, -3], [np.nan, 0]], "bfloat16")
        x, gradient = jax.jit(lambda f: (layer(f=f), jax.grad(lambda f: layer(f=f).sum())(f)))(f)
        assert x.dtype == gradient.dtype == "bfloat16"
        np.testing.assert_array_equal(np.array(x, float), [[1, 2], [np.nan, np.nan]])
        np.testing.assert_allclose(np.array(gradient, float), [[-0.6, -0.2], [0, 0]], rtol=0.01)

    def test_doubles_under_jit_within_enable_x64(self):
        """The large product sends the work to another thread, where the setting does not hold."""
        jax, layer = import_module("jax"), jax_layer(GAME)
        loss = jax.value_and_grad(lambda f, M: (layer(f=f + 0 * (M @ M).sum()) ** 2).sum())
        with jax.enable_x64(True):
            for _ in range(3):
                value, gradient = jax.jit(loss)(BATCH, np.eye(300))
            assert float(value) == pytest.approx((ANSWERS**2).sum(), rel=1e-9)
            assert gradient.dtype == np.float64
            assert layer(f=BATCH.astype(np.float32)).dtype == np.float32
