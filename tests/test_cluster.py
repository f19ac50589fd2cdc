"""Replicates give the same results however they are run, stopped and resumed. Everything is on loopback."""

import json
import shutil
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress

import psutil
import pytest
from conftest import ROOT

import icjm_utils as icjm
from icjm_utils.paper import patient_table, replicate_table, simulation
from icjm_utils.report import studies as jobs
from icjm_utils.report.studies import Cluster, Studies

pytestmark = pytest.mark.xdist_group("make")  # in turn with those tests, as both start many processes
NUMBERS = range(1, 10)  # replicate 0 would also build the PyMC model, to check the kernel
SETTINGS = {"scheme": "paper", "truth": "icjm1"}
CLIENT = f"""
import pathlib, sys
from icjm_utils.paper import simulation
from icjm_utils.report.studies import Studies
studies = Studies(pathlib.Path(sys.argv[1]), {len(NUMBERS)}, tiny=True, workers=2)
studies.run(simulation, {NUMBERS}, **{SETTINGS})
studies.close()
"""


def run(folder, count=None, **options):
    with closing(Studies(folder, len(NUMBERS), tiny=True, progress=False, **options)) as studies:
        results = studies.run(simulation, NUMBERS[:count], **SETTINGS)
    return [json.dumps(result | {"cpu_seconds": None}) for result in results]


def job_of(replicate, **changes):
    return jobs.Job(simulation, replicate, SETTINGS | {"seed": 1, "tiny": True} | changes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The replicates run here, without Dask."""
    folder = tmp_path_factory.mktemp("finished")
    for job in map(job_of, NUMBERS):
        job.store(folder, job.run())
    return folder, run(folder)


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def start(stack, *command):
    process = psutil.Popen([sys.executable, *map(str, command)], stderr=subprocess.DEVNULL)
    stack.callback(kill, process)
    return process


def kill(process):
    with suppress(psutil.NoSuchProcess):
        for each in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


def test_a_run_outlives_its_workers_and_a_killed_one_resumes_elsewhere(finished, tmp_path):
    def stored():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}

    with ExitStack() as stack:
        client = start(stack, "-c", CLIENT, tmp_path)
        wait_for(stored)
        workers = [child for child in client.children() if "spawn_main" in " ".join(child.cmdline())]
        assert len(workers) == 2
        for worker in workers:
            worker.kill()
        before = len(stored())
        wait_for(
            lambda: len(stored()) > before + 2
        )  # two may be on their way, and a third needs a new worker
    kept = stored()
    assert len(kept) < len(NUMBERS)
    assert run(tmp_path, workers=1) == finished[1]
    assert len(set(finished[1])) == len(NUMBERS)
    assert kept.items() <= stored().items()


def test_only_whole_results_with_the_same_settings_are_reused(finished):
    assert job_of(1).stored(finished[0])["replicate"] == 1  # a larger run finds the smaller one's
    for change in ({"seed": 2}, {"truth": "appendix"}, {"tiny": False}, {"scheme": "clinic"}):
        assert job_of(1, **change).stored(finished[0]) is None


@pytest.mark.parametrize(
    "spoil", [lambda text: text[:100], lambda text: text.replace('"replicate": 1', '"replicate": 3')]
)
def test_a_damaged_or_misplaced_result_is_not_used(finished, tmp_path, spoil):
    job = job_of(1)
    job.store(tmp_path, spoil(job.path(finished[0]).read_text()))
    assert job.stored(tmp_path) is None


def test_key_follows_the_code_but_not_its_comments(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "PACKAGE", shutil.copytree(jobs.PACKAGE, tmp_path / "icjm_utils"))
    file, keys = jobs.PACKAGE / "inference/kernel/likelihood.py", []
    (jobs.PACKAGE / "resources/.ipynb_checkpoints").mkdir()
    monkeypatch.setattr(jobs, "RESOURCES", jobs.PACKAGE / "resources")
    for addition in ("", "# a remark\n", "LOGS_EVERY = 4\n"):
        file.write_text(file.read_text() + addition)
        keys.append(jobs.fingerprint.__wrapped__())
    assert keys[0] == keys[1] != keys[2]
    with pytest.raises(icjm.InputError, match="other code"):
        job_of(0).run(expected_key="of another client")


def test_a_failing_replicate_is_raised_and_the_others_are_kept(tmp_path, scheduler):
    good, bad = job_of(1), job_of(1, truth="unknown")
    with pytest.raises(RuntimeError, match="1 of 2 jobs failed"), closing(Cluster(scheduler)) as workers:
        workers.run([bad, good], tmp_path, progress=False)
    assert good.stored(tmp_path)["diagnostics"]["attempts"] == 1


def test_a_lost_scheduler_gets_a_message_on_how_to_resume(tmp_path):
    from distributed import LocalCluster

    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **where) as lost:
        threading.Timer(2, lost.close).start()
        with pytest.raises(icjm.InputError, match=r"scheduler was lost.*the same command resumes"):
            run(tmp_path, 2, scheduler=lost.scheduler_address)


def test_workers_are_chosen_by_memory_too(monkeypatch):
    memory = psutil.virtual_memory()
    for available, most in ((10**8, 1), (10**9, 1)):
        monkeypatch.setattr(
            psutil, "virtual_memory", lambda available=available: memory._replace(available=available)
        )
        assert jobs.local_workers() == most


@pytest.mark.parametrize(("workers", "message"), [(0, "has no workers"), (1, "paused for lack of memory")])
def test_a_cluster_that_cannot_work_is_not_waited_for_in_silence(
    tmp_path, monkeypatch, capsys, workers, message
):
    from distributed import LocalCluster

    monkeypatch.setattr(jobs, "LOOK_EVERY", 0.5)
    monkeypatch.setattr(jobs, "GIVE_UP_AFTER", 2)
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, memory_limit="1MB", **options) as starved:
        wait_for(lambda: all(worker.status.name == "paused" for worker in starved.scheduler.workers.values()))
        with pytest.raises(icjm.InputError, match=message):
            run(tmp_path, 1, scheduler=starved.scheduler_address)
    assert message in capsys.readouterr().err


def test_version_1_result_still_opens():
    result = jobs.read_result(ROOT / "tests/stored/replicate_v1.json")
    delay = patient_table([result]).query("schedule == 'pass'").delay.median()
    assert replicate_table([result]).pass_median_delay.item() == delay > 0
