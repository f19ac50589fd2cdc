"""A study's replicates, run on Dask and each stored under a key of everything that could change it."""

import ast
import hashlib
import json
import logging
import sys
import time
from asyncio import CancelledError
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from icjm_utils.errors import InputError, require_number
from icjm_utils.files import RESOURCES, listed, write_file
from icjm_utils.paper.replicate import Result
from icjm_utils.report.folders import REPLICATES
from icjm_utils.runs import progress_bar

RESULT_FORMAT = 1
PACKAGE = Path(__file__).parents[1]
ONLY_SHOW = ("plot", "clinic", "report", ".ipynb_checkpoints")  # folders that no result depends on
NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "nutpie")
WORKER_BYTES = 800_000_000
LOOK_EVERY, GIVE_UP_AFTER = 30, 1800  # seconds, while no worker can work

# Dask's own setting makes glibc hand every large array back to the system, and fetching the pages again
# costs about a quarter of a replicate's time.
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.worker.profile.enabled": False,
}


def _code(path: Path) -> str:
    """A module without its comments and docstrings."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body[0] = ast.Pass()
    return ast.unparse(tree)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@cache
def fingerprint() -> str:
    """Of the code that computes, the published models and the libraries."""
    found = [_code(path) for path in sorted(PACKAGE.rglob("[!.]*.py")) if path.parent.name not in ONLY_SHOW]
    models = [path.read_text(encoding="utf-8") for path in listed(RESOURCES) if path.suffix != ".csv"]
    return _digest([found, models, [version(name) for name in NUMERICAL_LIBRARIES]])


@dataclass(frozen=True)
class Job:
    """`function(replicate=, **settings)`, whose settings and result are plain data."""

    function: Callable[..., Result]
    replicate: int
    settings: Mapping[str, Any]

    @property
    def key(self) -> str:
        return _digest([self.function.__name__, fingerprint(), self.settings])

    def __str__(self) -> str:
        scheme = f", {self.settings['scheme']} scheme" if "scheme" in self.settings else ""
        return f"{self.function.__name__} {self.replicate}{scheme}"

    def path(self, folder: Path) -> Path:
        return folder / self.function.__name__ / self.key / f"{self.replicate:04d}.json"

    def run(self, expected_key: str | None = None) -> str:
        """The result as JSON, which is how it travels back from a worker and how it is stored."""
        if expected_key not in (None, self.key):
            raise InputError("A worker has other code or libraries than the client. Give both the same.")
        started = time.process_time()
        with threadpool_limits(1):
            result = self.function(replicate=self.replicate, **self.settings)
        about = {"format": RESULT_FORMAT, "key": self.key, "replicate": self.replicate}
        used = {"settings": dict(self.settings), "cpu_seconds": time.process_time() - started}
        return json.dumps(about | used | result, default=lambda value: value.tolist())

    def store(self, folder: Path, text: str) -> None:
        write_file(self.path(folder), text)

    def stored(self, folder: Path) -> Result | None:
        """The result, unless it is absent, damaged or another job's."""
        try:
            result = read_result(self.path(folder))
        except InputError:
            return None
        return result if (result["key"], result["replicate"]) == (self.key, self.replicate) else None


def read_result(path: Path) -> Result:
    try:
        result = json.loads(path.read_text(encoding="utf-8"))
        if result["format"] <= RESULT_FORMAT and {"key", "replicate", "settings"} <= set(result):
            return result
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is not a whole study result that this release can read. Run the study again.")


def local_workers() -> int:
    """One for each core, or as many as the free memory holds beside this process."""
    import psutil
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    free = min(psutil.virtual_memory().available, MEMORY_LIMIT - psutil.Process().memory_info().rss)
    return max(1, min(CPU_COUNT, free // WORKER_BYTES))


class Cluster:
    """It starts, or connects, only once there is a job to run."""

    def __init__(self, scheduler: str = "", workers: int | None = None) -> None:
        self._scheduler, self._workers, self._stack = scheduler, workers, ExitStack()

    def close(self) -> None:
        self._stack.close()

    @cached_property
    def _client(self) -> Any:
        import dask
        from distributed import Client, LocalCluster

        if not self._scheduler:
            self._stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            workers = self._workers or local_workers()
            cluster = LocalCluster(
                n_workers=workers,
                processes=workers > 1,  # a single worker is a thread, and so has nothing to import
                threads_per_worker=1,
                memory_limit=0,  # near a limit Dask pauses a worker, whose memory would then never fall
                host="127.0.0.1",
                protocol="tcp",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            return self._stack.enter_context(Client(self._stack.enter_context(cluster)))
        try:
            return self._stack.enter_context(Client(self._scheduler))
        except (OSError, ValueError) as error:
            remedy = "Check the address: tcp://host:port."
            raise InputError(f"No Dask scheduler answers at {self._scheduler!r}. {remedy}") from error

    def _stall(self) -> str:
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        if not workers:
            return "The Dask scheduler has no workers. Start some, or leave SCHEDULER out."
        if all(worker.get("status") == "paused" for worker in workers):
            return "Every Dask worker has paused for lack of memory. Give each 2 GB, or start fewer."
        return ""

    def _finished(self, futures: set[Any]) -> Iterator[Any]:
        from distributed import wait

        working = time.monotonic()
        while futures:
            try:
                done, futures = wait(futures, LOOK_EVERY, return_when="FIRST_COMPLETED")
                yield from done
            except TimeoutError:
                if stall := self._stall():
                    if time.monotonic() - working > GIVE_UP_AFTER:
                        raise InputError(f"{stall} The finished replicates are stored.") from None
                    print(f"Waiting. {stall}", file=sys.stderr)
                    continue
            working = time.monotonic()

    def run(self, jobs: Sequence[Job], folder: Path, progress: bool = True) -> list[Result]:
        """Every job's result, in order. Only those not yet stored are run, and each is stored as it ends."""
        try:
            return self._run(jobs, folder, progress)
        except (Exception, CancelledError) as error:  # Dask has many ways to fail without its scheduler
            if "_client" not in vars(self) or self._client.status == "running":
                raise
            raise InputError(
                "The connection to the Dask scheduler was lost. The finished replicates are stored. Start "
                "the scheduler again, or leave SCHEDULER out, and the same command resumes."
            ) from error

    def _run(self, jobs: Sequence[Job], folder: Path, progress: bool) -> list[Result]:
        results, failures = [job.stored(folder) for job in jobs], []
        places = {}
        for place, job in enumerate(jobs):
            if results[place] is None:
                name = f"icjm-{job.key}-{job.replicate}"
                places[self._client.submit(Job.run, job, job.key, key=name, priority=-place)] = place
        finished, shown = self._finished(set(places)), progress and bool(places)
        for future in progress_bar("Replicates", len(places), shown, iterable=finished, smoothing=0.05):
            place = places.pop(future)
            try:
                jobs[place].store(folder, text := future.result())
                results[place] = json.loads(text)
            except Exception as error:  # the others go on, and the failure is raised when they are stored
                failures.append((jobs[place], error))
        if failures:
            listed = "\n".join(f"- {job}: {error!r}" for job, error in failures[:20])
            if any(type(error).__name__ == "KilledWorker" for _, error in failures):
                listed += "\nA worker that is killed has most often run out of memory: try WORKERS=1."
            heading = f"{len(failures)} of {len(jobs)} jobs failed; the rest are stored."
            raise RuntimeError(f"{heading}\n{listed}") from failures[0][1]
        return [result for result in results if result is not None]


@dataclass
class Studies:
    """Its Dask cluster starts with the first job that is not stored in `folder`, and runs until `close`."""

    folder: Path
    replicates: int
    seed: int = 1
    tiny: bool = False
    scheduler: str = ""
    workers: int | None = None
    progress: bool = True
    cpu_seconds: float = field(default=0, init=False)  # of all the results so far, stored or new

    def __post_init__(self) -> None:
        require_number("replicates", self.replicates, 1, 9999, whole=True)
        require_number("seed", self.seed, 0, 2**63, whole=True)
        require_number("workers", 1 if self.workers is None else self.workers, 1, 1024, whole=True)
        self._cluster = Cluster(self.scheduler, self.workers)

    def close(self) -> None:
        self._cluster.close()
        self._cluster = Cluster(self.scheduler, self.workers)

    def fewer(self, on_paper: int) -> range:
        """The replicates of a side study, which has so many on the paper profile and few in a short run."""
        share = min(self.replicates / REPLICATES["paper"], 1) ** 1.25
        return range(min(max(round(on_paper * share), 2), self.replicates))

    def men(self, on_paper: int) -> int:
        """The patients in a cohort or a replicate of a side study: a quarter as many in a short run."""
        return on_paper // (10 if self.tiny else 4 if self.replicates <= REPLICATES["standard"] else 1)

    def run(
        self,
        function: Callable[..., Result],
        replicates: Iterable[int] | Mapping[int, Result],
        **settings: Any,
    ) -> list[Result]:
        """`function(replicate, seed=, tiny=, **settings)` for each replicate. A dict adds more settings."""
        own = replicates if isinstance(replicates, Mapping) else {number: {} for number in replicates}
        settings |= {"seed": self.seed, "tiny": self.tiny}
        jobs = [Job(function, number, settings | own[number]) for number in own]
        results = self._cluster.run(jobs, self.folder, self.progress)
        self.cpu_seconds += sum(result["cpu_seconds"] for result in results)
        return results
