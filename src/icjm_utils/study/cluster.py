"""Run jobs on Dask. Results return to the client, so workers need no shared disk."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tqdm import tqdm

from icjm_utils.errors import InputError
from icjm_utils.study.jobs import Job, Result

# Dask's own setting makes glibc hand every large array back to the system, and fetching the pages again
# costs about a quarter of a replicate's time.
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.worker.profile.enabled": False,
}


def _connect(stack: ExitStack, scheduler: str, workers: int | None, jobs: int) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if not scheduler:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        cluster = LocalCluster(
            n_workers=min(workers or CPU_COUNT, jobs),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(Client(stack.enter_context(cluster)))
    try:
        return stack.enter_context(Client(scheduler))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r}. Check the address: tcp://host:port."
        ) from error


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    *,
    scheduler: str = "",
    workers: int | None = None,
    progress: bool = True,
) -> list[Result]:
    """Every job's result, in order. Only those not yet stored are run, and each is stored as it ends."""
    waiting = [job for job in jobs if job.stored(folder) is None]
    failures = []
    with ExitStack() as stack:
        if waiting:
            from distributed import as_completed

            client = _connect(stack, scheduler, workers, len(waiting))
            futures = {
                client.submit(
                    Job.run, job, job.key, key=f"icjm-{job.key}-{job.replicate}", priority=-place
                ): job
                for place, job in enumerate(waiting)
            }
            done = len(jobs) - len(waiting)
            finished = as_completed(futures)
            for future in tqdm(
                finished, "Replicates", len(jobs), initial=done, smoothing=0.05, disable=not progress
            ):
                job = futures.pop(future)
                try:
                    job.store(folder, future.result())
                except Exception as error:  # the others go on, and the failure is raised when they are stored
                    failures.append((job, error))
    if failures:
        listed = "\n".join(f"- {job}: {error!r}" for job, error in failures[:20])
        raise RuntimeError(
            f"{len(failures)} of {len(jobs)} jobs failed; the rest are stored.\n{listed}"
        ) from failures[0][1]
    return [result for job in jobs if (result := job.stored(folder)) is not None]
