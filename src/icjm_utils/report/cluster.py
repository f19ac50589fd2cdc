"""Run jobs on Dask. Results return to the client, so workers need no shared disk."""

import json
import logging
import sys
import time
from asyncio import CancelledError
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from icjm_utils.errors import InputError, progress_bar
from icjm_utils.paper.fitting import Result
from icjm_utils.report.jobs import Job

WORKER_BYTES = 800_000_000
LOOK_EVERY, GIVE_UP_AFTER = 30, 1800  # seconds, while no worker can work

# Dask's own setting makes glibc hand every large array back to the system, and fetching the pages again
# costs about a quarter of a replicate's time.
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.worker.profile.enabled": False,
}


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
            raise InputError(
                f"No Dask scheduler answers at {self._scheduler!r}. Check the address: tcp://host:port."
            ) from error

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
        places = {
            self._client.submit(
                Job.run, job, job.key, key=f"icjm-{job.key}-{job.replicate}", priority=-place
            ): place
            for place, job in enumerate(jobs)
            if results[place] is None
        }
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
            raise RuntimeError(
                f"{len(failures)} of {len(jobs)} jobs failed; the rest are stored.\n{listed}"
            ) from failures[0][1]
        return [result for result in results if result is not None]
