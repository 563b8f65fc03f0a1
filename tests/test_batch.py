import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest

import equilib
from equilib import NonlinearVI


def fails(x):
    raise RuntimeError("my model is broken")


def shifted(count):
    return [equilib.AffineVI(1, -k) for k in range(count)]


@pytest.mark.parametrize(
    "pool",
    [
        nullcontext,
        partial(ThreadPoolExecutor, 3),
        partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn")),
    ],
)
def test_order_is_kept_and_a_bad_problem_loses_no_other(pool):
    batch = shifted(8)
    batch[2], batch[5] = NonlinearVI(fails, 3), "no problem at all"
    with pool() as executor:
        solutions = equilib.solve_many(iter(batch), executor, algorithm="newton")
    assert [k for k, s in enumerate(solutions) if not s.solved] == [2, 5]
    assert [round(s.x[0], 6) for s in solutions if s.solved] == [0, 1, 3, 4, 6, 7]
    assert "my model is broken" in solutions[2].message
    assert np.isnan(solutions[2].x).all()


def test_a_bad_option_raises_at_once():
    with pytest.raises(equilib.InvalidOption, match="tol"):
        equilib.solve_many(shifted(2), tol=-1)


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys):
    equilib.solve_many(shifted(2))
    assert "solve" not in capsys.readouterr().err
    equilib.solve_many(shifted(2), progress=True)
    assert "0/2" in capsys.readouterr().err


def ends_its_worker_once(marker, x):
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        os._exit(1)
    return x - 99


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    batch, marker = shifted(12), tmp_path / "ended"
    batch[6] = NonlinearVI(partial(ends_its_worker_once, marker), 1)
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    # Without a dashboard the scheduler still serves HTTP, so that is kept on loopback too.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=http, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        solutions = equilib.solve_many(batch, client)
    assert int(marker.read_text()) != os.getpid()
    assert [s.x[0] for s in solutions] == pytest.approx([*range(6), 99, *range(7, 12)], abs=1e-6)
