"""Results depend neither on where the blocks run nor on an interruption."""

import copy
import os
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.series import runner
from tests.series.test_run import varied
from tests.traps import trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
TABLES = ("res_series_step", "res_series_branch", "res_series_unit", "res_series_allocation")


def inputs(steps=60):
    """Equal prices, so that steps have many optima, and some steps that are infeasible."""
    net = trap_net("two_ext_grids")
    pc.create_bids(net, "gen", net.gen.index, "both", 30.0)
    pc.create_bids(net, "ext_grid", net.ext_grid.index, "both", 30.0)
    return net, varied(net, np.random.default_rng(1).choice([0.4, 1.0, 1.05, 9.0], steps, p=[0.3, 0.3, 0.3, 0.1]))


def run_series(steps=60, **options):
    net, profiles = inputs(steps)
    return net, pc.run_redispatch_series(net, profiles, **{"block_size": steps // 6, "max_confirmed": 1, **options})


@cache
def in_one_process(steps=60, **options):
    return run_series(steps, **options)[0]


def assert_same(net, expected):
    assert {"uncongested", "redispatched", "infeasible"} <= set(expected.res_series_step.status)
    for name in TABLES:
        pd.testing.assert_frame_equal(net[name], expected[name], check_exact=True, obj=name)


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(host="127.0.0.1", protocol="tcp://", dashboard_address=None, **options)


def test_costs_do_not_depend_on_the_blocks_or_the_order_of_steps():
    net, profiles = inputs()
    pc.run_redispatch_series(net, profiles, time_steps=range(59, -1, -1), max_confirmed=0)
    expected = in_one_process().res_series_step
    np.testing.assert_allclose(net.res_series_step.cost[::-1], expected.cost, rtol=1e-9)


def test_resume_after_an_interruption(tmp_path, monkeypatch):
    started, run_block = [], runner.run_block

    def interrupted(model, block, tick):
        started.append(block.first)
        if len(started) == 4:
            raise KeyboardInterrupt
        return run_block(model, block, tick)

    monkeypatch.setattr(runner, "run_block", interrupted)
    net, profiles = inputs()
    with pytest.raises(KeyboardInterrupt):
        pc.run_redispatch_series(net, profiles, block_size=10, max_confirmed=1, checkpoint=tmp_path)
    assert "res_series_step" not in net
    damaged = sorted(tmp_path.glob("block-*"))[1]
    damaged.write_bytes(damaged.read_bytes()[:500])

    net, summary = run_series(checkpoint=tmp_path)
    assert started[4:] == [10, 30, 40, 50]
    assert summary.n_resumed == 20
    assert_same(net, in_one_process())


def test_a_checkpoint_of_other_inputs_is_refused(tmp_path):
    net, profiles = inputs(4)
    pc.run_redispatch_series(net, profiles, max_confirmed=0, checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    dearer, other = copy.deepcopy(net), copy.deepcopy(profiles)
    dearer.redispatch_bid.loc[0, "price"] += 1
    other["load", "p_mw"].iloc[3, 0] += 1e-9
    for args, options, named in (
        ((dearer, profiles), {}, "net.redispatch_bid"),
        ((net, other), {}, r"the profile \('load', 'p_mw'\)"),
        ((net, profiles), {"outages": "all"}, "outages"),
        ((net, profiles), {"shed_price": 100}, "shed_price"),
    ):
        with pytest.raises(pc.InputError, match=f"other inputs: {named} changed"):
            pc.run_redispatch_series(*args, max_confirmed=0, checkpoint=tmp_path, **options)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(pc.InputError, match="cannot be used as a folder"):
        pc.run_redispatch_series(net, profiles, checkpoint=tmp_path / "inputs.json")


def test_dask_threads():
    with local_cluster(n_workers=1, threads_per_worker=2, processes=False) as cluster, cluster.get_client() as client:
        assert_same(run_series(client=client)[0], in_one_process())


@pytest.mark.slow
def test_dask_cluster_with_a_worker_killed_mid_run(monkeypatch):
    with local_cluster(n_workers=2, threads_per_worker=1) as cluster, cluster.get_client() as client:
        submit, killed = client.submit, []

        def submit_and_kill(function, job, block, **options):
            future = submit(function, job, block, **options)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if block.first >= 400 and busy and not killed:
                killed.append(busy[0])
                os.kill(pids[busy[0]], 9)
            return future

        pids = client.run(os.getpid)
        monkeypatch.setattr(client, "submit", submit_and_kill)
        net, _ = run_series(1000, block_size=50, client=client)
        assert killed
        assert killed[0] not in client.nthreads()
    assert_same(net, in_one_process(1000, block_size=50))


@pytest.mark.slow
def test_n_jobs_from_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "year.py"
    script.write_text(
        "from tests.series.test_workers import assert_same, in_one_process, run_series\n"
        "assert_same(run_series(n_jobs=2)[0], in_one_process())\n"
        "print('the same')\n"
    )
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    done = subprocess.run(
        [sys.executable, str(script)], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": root}
    )
    assert done.stdout == "the same\n", done.stderr
