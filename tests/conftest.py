"""The process that hands out the tests loads this too, so large libraries are imported where needed."""

import contextlib
import ctypes
import gc
import os
import platform
import shlex
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hypothesis import settings

import icjm_utils as icjm

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, phases=["explicit", "generate"]
)
settings.load_profile("seeded")

gc.set_threshold(50_000)  # as Make's notebooks have it

# A run started in the background ignores interrupts, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# PyTensor would spend a second of g++ on each small graph that it evaluates only a few times.
os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), "cxx="]))

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
# Every test that samples takes this seed, and must hold under any: `make test SEED=2`.
SEED = int(os.environ.get("ICJM_TEST_SEED", 1))
MAN = {"age": 64, "psa_density": 0.11}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that share the reference fit go to one process, so that it is made once."""
    for item in items:
        if "reference_fit" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("reference"))


def reference(name):
    return pd.read_csv(REFERENCE / name)


def quick_fit(cohort, spec, **options):
    """Too short to converge: for tests of everything but the posterior."""
    with (
        warnings.catch_warnings(action="ignore", category=icjm.ConvergenceWarning),
        mock.patch("icjm_utils.inference.sampling.MOST_DEPTH", 6),  # or an awkward cohort takes long
    ):
        return icjm.fit_model(
            cohort, spec, **{"seed": SEED, "chains": 2, "draws": 30, "tune": 60, "progress": False} | options
        )


def beside(fit, name):
    """The means' distances from a reference in its SDs, and the ratios of the SDs."""
    expected = reference(name)
    table = expected.merge(fit.summary(), on=["submodel", "term"], suffixes=("_expected", ""))
    assert len(table) == len(expected)
    return (table["mean"] - table.mean_expected).abs() / table.sd_expected, table.sd / table.sd_expected


def fit_of(parameters):
    from icjm_utils.fit import published

    return published.fit_of(parameters, "test")


def notebook_names(notebook, *tags):
    """What a notebook's set-up and its cells with these tags define. No other cell is run."""
    import jupytext
    import matplotlib

    names = {}
    with contextlib.chdir(ROOT), matplotlib.rc_context():
        for cell in jupytext.read(ROOT / f"notebooks/{notebook}.py").cells:
            if {"parameters", "set-up", *tags} & set(cell.metadata.get("tags", [])):
                exec(cell.source, names)
    return names


def psa_rows(times, values):
    return pd.DataFrame({"time": times, "psa": values})


@pytest.fixture(scope="session")
def reference_cohort():
    return icjm.read_cohort(REFERENCE / "posterior")


@pytest.fixture(scope="session")
def reference_fit(reference_cohort):
    return icjm.fit_model(reference_cohort, "icjm1", seed=SEED, progress=False, tune=300)


@pytest.fixture(scope="module", autouse=True)
def freed_memory_returned():
    """glibc would keep half a gigabyte of it in each process."""
    yield
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture(scope="module")
def scheduler():
    """The address of a Dask scheduler on loopback. Its worker is a thread, and so has nothing to import."""
    import dask
    from distributed import LocalCluster

    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **where) as cluster,
    ):
        yield cluster.scheduler_address


@pytest.fixture(scope="module")
def warm_bin():
    """A folder whose `python` starts at once. Off Linux a fork is not safe, and it is the ordinary one."""
    if sys.platform != "linux":
        yield Path(sys.executable).parent
        return
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        script, address, launcher = ROOT / "tests/warm_python.py", f"{folder}/socket", Path(folder, "python")
        call = shlex.join([sys.executable, "-S", str(script), "call", address])
        launcher.write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        launcher.chmod(0o755)
        command = [sys.executable, script, "serve", address, launcher]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            assert server.stdout.readline()
            yield folder
            server.kill()


@pytest.fixture(scope="session")
def pbc():
    return icjm.read_cohort(ROOT / "data" / "pbc")


@pytest.fixture(scope="session")
def forecast():
    rows = psa_rows([0, 0.5, 1, 1.5, 2], [5.1, 5.6, 5.4, 6.3, 6.9])
    return icjm.published("icjm1").predict(rows, MAN, last_negative=1, now=2, seed=1)
