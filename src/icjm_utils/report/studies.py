"""A notebook's way to run the replicates of a study."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from icjm_utils.errors import require_number
from icjm_utils.paper.fitting import Result
from icjm_utils.report.cluster import Cluster
from icjm_utils.report.folders import REPLICATES
from icjm_utils.report.jobs import Job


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
        """The new patients in each replicate of a side study: half as many in a short run."""
        return on_paper // (10 if self.tiny else 2 if self.replicates <= REPLICATES["standard"] else 1)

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
