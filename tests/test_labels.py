"""Labels follow the entries, whatever the order of the tables that they came from."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import equilib
from equilib import InvalidProblem

PLANTS, TOWNS = ["north", "south", "east"], ["Ayr", "Ely", "Rye", "Wem"]
AXES = {"plant": PLANTS, "town": TOWNS}


def tables(seed):
    """Always the same data. Their rows and columns are shuffled, unless the seed is None."""
    rng, order = np.random.default_rng(0), np.random.default_rng(seed)

    def shuffled(table):
        for axis in range(table.ndim * (seed is not None)):
            table = table.take(order.permutation(table.shape[axis]), axis=axis)
        return table

    return (
        lambda: shuffled(pd.DataFrame(rng.uniform(1, 2, (3, 4)), PLANTS, TOWNS)),
        lambda: shuffled(pd.Series(rng.uniform(1, 2, 3), PLANTS)),
        lambda: shuffled(pd.Series(rng.uniform(1, 2, 4), TOWNS)),
        shuffled,
    )


def market(seed):
    (routes, plants, towns, shuffled), model = tables(seed), equilib.Model()
    top = model.parameter("top", 10 * towns())
    margin = top - routes()  # Before any labels are declared.
    top.value = 9 * towns()
    firm = model.player("firm")
    q = firm.variable("sales", labels=AXES, lb=0, ub=3 * routes(), start=routes())
    toll = model.variable("toll", labels={"town": TOWNS}, lb=towns().to_dict())
    q.lb = shuffled(routes().stack().sort_index()) / 10
    q.ub += routes()
    top.value = towns() + 1.1 * top.value
    toll.start = top
    firm.maximize(((margin - toll - towns() * q.sum("plant") / 2 - q) * q).sum())
    made = firm.constrain("capacity", q.sum("town") <= 3 * plants())
    model.shared("north", q.sel(plant="north") <= towns() / 2)
    model.pair(toll, 2 * towns() - q.sum(0))
    results = [
        *(q, toll, made, "north", "firm.capacity", margin, routes() @ toll, plants() @ q),
        *(q @ towns(), np.dot(routes().T, made), routes().dot(q.T), q * plants().to_frame()),
        *(np.einsum("pt,t,p->t", routes(), toll, plants()), np.average(q, 0, plants())),
        *(np.where(routes() > 1.5, q, towns()), toll[towns() > 1.5], np.outer(made, towns())),
        *(np.stack([toll, towns()]), np.vstack([q, towns()]), logsumexp(q, "plant", routes())),
        *(np.vdot(q, routes()), np.tensordot(routes(), q), np.diag(routes() @ q.T), q ** towns()),
        *(np.ravel(q) @ model.parameter("cost", routes()).ravel(), np.maximum(top, 9 * towns())),
        *(toll * [towns(), towns()], np.polyval([1, towns(), towns()], toll), toll * top.value),
        np.where(top.value > 13, toll, 0),
        q * (routes() * top.value) + (q.ub - top.value) * (q.lb - towns()),
        toll.sel(town=shuffled(pd.Series(["Wem", "Ayr", "Wem"], PLANTS))) * made,
    ]
    solution = model.solve(start={q: routes()}, tol=1e-11)
    assert solution.solved
    return [*map(solution.table, results), solution.table(q, top)]


@pytest.fixture(scope="module")
def in_order():
    return market(None)


@pytest.mark.parametrize("seed", range(4))
def test_shuffling_any_table_changes_no_answer(seed, in_order):
    for found, expected in zip(market(seed), in_order, strict=True):
        assert found.to_dict() == pytest.approx(expected.to_dict(), abs=1e-7), expected.name


@pytest.fixture(scope="module")
def known():
    """A variable, a solution, and the variable's values there."""
    values, model = tables(None)[0](), equilib.Model()
    model.pair(q := model.variable("q", labels=AXES), q - values.iloc[::-1, ::-1])
    return q, model.solve(), values.rename_axis(index="plant", columns="town")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda q: q, lambda t: t),
        (lambda q: q.T, lambda t: t.T),
        (lambda q: q.transpose("town", "plant"), lambda t: t.T),
        (lambda q: q.sum("town"), lambda t: t.sum(axis=1)),
        (lambda q: np.mean(q, axis="plant"), lambda t: t.mean()),
        (lambda q: q.prod(1), lambda t: t.prod(axis=1)),
        (lambda q: q.cumsum("town"), lambda t: t.cumsum(axis=1)),
        (lambda q: np.diff(q, axis="town"), lambda t: t.diff(axis=1).iloc[:, 1:]),
        (lambda q: np.roll(q, 1, "plant")[1:], lambda t: t.shift(1).iloc[1:]),
        (lambda q: np.flip(q, 1), lambda t: t.iloc[:, ::-1]),
        (lambda q: np.delete(q, [0, 1], 0), lambda t: t.iloc[2:]),
        (lambda q: q[1:, [3, 0]], lambda t: t.iloc[1:, [3, 0]]),
        (lambda q: q[..., 2], lambda t: t["Rye"]),
        (lambda q: q[:1].T, lambda t: t.iloc[:1].T),
        (lambda q: q[:, None, :1].squeeze(), lambda t: t["Ayr"]),
        (lambda q: q.sel(plant="south"), lambda t: t.loc["south"]),
        (lambda q: q.sel(town=slice("Ely", "Rye")), lambda t: t.loc[:, "Ely":"Rye"]),
        (lambda q: q.sel(town=["Wem"], plant=PLANTS[::-1]), lambda t: t.loc[::-1, ["Wem"]]),
        (lambda q: q / q[::-1].sum(1)[:, None], lambda t: t.div(t.sum(axis=1), axis=0)),
        (lambda q: np.concatenate([q[2:], q[:1, ::-1]]), lambda t: t.iloc[[2, 0]]),
    ],
)
def test_labels_follow_as_they_do_in_pandas(known, ours, theirs):
    q, solution, values = known
    expected = theirs(values)
    expected = expected.stack() if expected.ndim > 1 else expected
    found = solution.table(ours(q))
    assert (list(found.index), found.index.names) == (list(expected.index), expected.index.names)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda q: q + pd.Series(1.0, TOWNS[:3]), "'Wem', which the axis.*lacks"),
        (lambda q: q + pd.Series(1.0, [*TOWNS, "Ash"]), "'Ash', which axis 'town'.*lacks"),
        (lambda q: q * pd.Series({"Ayr": 1.0}), "'Ely'"),
        (lambda q: q * pd.Series(1.0, PLANTS), r"'Ayr'.*\[:, None\]"),
        (lambda q: q + pd.Series(1.0, [*TOWNS, "Ely"]), "'Ely' more than once"),
        (lambda q: q[1:] - q[:-1], "'east'.*unlabelled"),
        (lambda q: pd.Series(1.0, TOWNS[:3]) @ q, "'north'"),
        (lambda q: q.sel(town="Eli"), "Did you mean 'Ely'"),
        (lambda q: q.sum("towns"), "Did you mean 'town'"),
        (lambda q: q["north"], r"\.sel"),
        (lambda q: setattr(q, "ub", pd.Series(1.0, TOWNS[1:])), "ub of `q`.*'Ayr'"),
        (
            lambda q: setattr(q, "lb", pd.Series([0, np.nan, 0, 0], TOWNS)),
            r"NaN, at \['north', 'Ely'\]",
        ),
        (lambda _: equilib.Model().variable("y", labels={"a": [1, 1]}), "1 more than once"),
        (lambda _: equilib.Model().variable("y", labels={"a": 3}), "list of labels"),
        (lambda _: equilib.Model().variable("y", labels=PLANTS), "must map"),
        (lambda _: equilib.Model().variable("y", 2, labels=AXES), r"shape \(3, 4\), not 2"),
    ],
)
def test_mistakes_name_the_label(known, write, words):
    with pytest.raises(InvalidProblem, match=words):
        write(known[0])


@pytest.mark.parametrize(
    "along", [np.cumsum, lambda p: np.roll(p, 1), lambda p: np.diff(p, prepend=0)]
)
def test_a_lag_in_a_tables_order_is_never_realigned(along):
    model, hours = equilib.Model(), pd.date_range("2030-01-01", periods=3, freq="h")
    x = model.variable("x", labels={"hour": hours})
    inflow = pd.Series([1.0, 2.0, 4.0], hours)
    with pytest.raises(InvalidProblem, match="table's order"):
        x - along(model.parameter("shuffled", inflow[::-1]))
    declared = model.parameter("declared", inflow[::-1], labels=x.labels)
    model.pair(x, 2 * x - along(declared) - along(model.parameter("in order", inflow)))
    found = model.solve().value(x.sel(hour="2030-01-01 02:00"))
    assert found == pytest.approx(along(inflow.to_numpy())[2])


def test_numpy_may_drop_labels_only_if_they_have_one_order():
    model = equilib.Model()
    x, y = (model.variable(name, labels={"town": TOWNS}) for name in "xy")
    assert np.sum([x, y], axis=0)[1].text == "x['Ely'] + y['Ely']"
    with pytest.raises(InvalidProblem, match=r"`p` loses its labels.*np\.stack"):
        np.sum([x, model.parameter("p", pd.Series(1.0, TOWNS[::-1]))], axis=0)
    with pytest.raises(InvalidProblem, match="an earlier expression loses"):
        model.variable("z", labels={"town": TOWNS[::-1]})


def test_a_table_that_is_the_wrong_way_round_gets_a_warning():
    x = equilib.Model().variable("x", labels={"origin": TOWNS, "destination": TOWNS})
    flows = pd.DataFrame(1.0, TOWNS, TOWNS).rename_axis(index="destination", columns="origin")
    with pytest.warns(UserWarning, match="'destination' meets the axis 'origin'") as caught:
        x * flows
    assert caught[0].filename == __file__


def test_without_labels_pandas_is_taken_by_position():
    model, first, second = equilib.Model(), pd.Series([1, 2], [*"ab"]), pd.Series([3, 5], [*"ba"])
    p, x = model.parameter("p", first), model.variable("x", 2, lb=second / 9)
    model.pair(x, first * x - p * second - pd.Series([1, 0], [*"yz"]))
    np.testing.assert_allclose(model.solve().value(x), [4, 5])
    p.value = second
    np.testing.assert_allclose(p.value, [3, 5])
    with pytest.raises(InvalidProblem, match=r"aligns all its labels.*'a'"):
        model.variable("y", labels={"letter": [*"ab"]})


def test_a_series_of_expressions_may_be_compared():
    model, frame = equilib.Model(), pd.DataFrame(2 * np.eye(2), ["north", "south"], [*"ab"])
    x = (player := model.player("p")).variable("x", 2)
    player.minimize(x @ x)
    supply = frame @ x
    price = player.constrain("meets", supply >= np.array([1, 2]))
    player.constrain("also", pd.Series({"south": 3, "north": 0}) <= supply)
    solution = model.solve()
    np.testing.assert_allclose(solution.value([supply["north"], x[1]]), [1, 1.5])
    assert solution.table(price).to_dict() == pytest.approx({"north": 0.5, "south": 0})
    assert (pd.Series(["a", 1], dtype=object) == "a").tolist() == [True, False]


def test_results_and_messages_have_the_labels():
    model = equilib.Model()
    top = model.parameter("top", pd.Series({"Ely": 8.0, "Ayr": 6.0}).rename_axis("town"))
    q = (firm := model.player("firm")).variable("q", labels={"town": ["Ayr", "Ely"]}, lb=0)
    firm.maximize((top - q) @ q)
    model.shared("cap", q <= pd.Series({"Ely": 3, "Ayr": 9}))
    solution = model.solve()
    assert "['Ayr'] 3, ['Ely'] 3" in repr(solution)
    assert "payoffs\n    firm  24\n" in repr(solution)
    for price in (
        solution.table(solution.prices["cap"]),
        pickle.loads(pickle.dumps(solution)).table("cap"),
    ):
        assert price.to_dict() == pytest.approx({"Ayr": 0, "Ely": 2})
    slopes = solution.table(solution.derivative(q, top))
    assert slopes.index.names == ["town", "top.town"]
    assert slopes[slopes.abs() > 1e-9].to_dict() == pytest.approx({("Ayr", "Ayr"): 0.5})
    q.sel(town="Ely").lb = 4
    assert "'cap' (row 'Ely'), the lb of 'firm.q'['Ely']" in model.solve().message
