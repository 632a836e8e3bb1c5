"""The package runs in forked workers, from a read-only install, and from the clone's folder."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import case, slow
from tests.traps import trap_net

forks = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork workers")


def in_fork(function, daemon=True):
    """What the function returns in a forked process, which must also end by itself."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function()), daemon=daemon)
    child.start()
    try:
        assert ours.poll(90), "the worker hangs"
        child.join(30)
        assert child.exitcode == 0
        return ours.recv()
    finally:
        child.kill()


def tap_cost():
    net = trap_net("phase_shifter")
    pc.create_bids(net, ["ext_grid", "gen", "gen", "gen", "trafo"], [0, 0, 1, 2, 0], "both", [5, 30, 20, 25, 9.0])
    return pc.run_redispatch(net, progress=False).cost


def series_cost():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [30.0, 40.0, 45.0, 50.0]})}
    return pc.run_redispatch_series(case("zhao14"), profiles, n_jobs=2, block_size=2, progress=False).cost


@forks
def test_a_fork_after_highs_has_started_its_threads():
    highspy.Highs.resetGlobalScheduler(True)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 4)  # as on a larger machine
    highs.addVar(0, 1)
    highs.run()
    expected = tap_cost()
    assert in_fork(tap_cost) == pytest.approx(expected)
    assert tap_cost() == pytest.approx(expected)


@forks
@pytest.mark.filterwarnings("ignore:Loky-backed parallel loops")
@pytest.mark.parametrize("daemon", [slow(True), slow(False)])
def test_a_fork_after_a_series_on_several_cores(daemon):
    expected = series_cost()
    assert in_fork(series_cost, daemon) == expected


def test_studies_in_threads():
    expected = tap_cost()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: tap_cost(), range(3))) == pytest.approx([expected] * 3)


def copy_of_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(pc.__file__).parent, folder / "pp_congestion", ignore=ignored)


def run_python(folder, code, *flags, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_", "MPLCONFIG"))}
    environment = kept | {"PYTHONPATH": "", **variables}
    run = subprocess.run([sys.executable, *flags, "-c", code], cwd=folder, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()[-2000:]
    return run.stdout.decode().split()


@pytest.mark.slow
def test_import_from_the_clones_folder(tmp_path):
    copy_of_package(tmp_path)
    code = f"import sys; sys.path.append({sysconfig.get_path('purelib')!r}); import pp_congestion as pc"
    # -S leaves out an editable install, which would supply what the folder lacks.
    assert run_python(tmp_path, f"{code}; print(len(pc.networks.zhao14().bus))", "-S") == ["14"]


@forks
@pytest.mark.slow
def test_a_read_only_install_without_a_home_screens_forks_and_reports(tmp_path):
    package = copy_of_package(tmp_path)
    # A file in the place of a folder keeps even root from writing there.
    for blocked in (tmp_path / "home", *(path.with_name("__pycache__") for path in package.rglob("__init__.py"))):
        blocked.touch()
    code = """if True:
        import multiprocessing, sys, pandapower.networks as pn, pp_congestion as pc
        net = pn.case2869pegase()
        def screen():
            return len(pc.find_congestion(net, outages="all", progress=False).overloads)
        print(screen(), "pp_congestion.sensitivity.kernel" in sys.modules)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(screen).get(120))
        pc.run_redispatch(small := pc.networks.zhao14())
        pc.write_report(small, "report.html")
    """
    here, compiled, forked = run_python(tmp_path, code, HOME=str(tmp_path / "home"))
    assert compiled == "True" and int(here) == int(forked) > 0
    assert "confirmed by rundcpp" in (tmp_path / "report.html").read_text("utf-8")
