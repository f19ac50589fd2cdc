"""The compendium's studies, as lists of jobs."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from icjm_utils.errors import require_choice, require_number
from icjm_utils.model.simulate import SCHEMES
from icjm_utils.paper import missed, modes, policies, replicate, shortcuts
from icjm_utils.paper.fitting import Result
from icjm_utils.report.cluster import Cluster
from icjm_utils.report.jobs import Job

# The side studies need fewer replicates than the main one: this share of its number, and at most so many.
SIDE_STUDIES = {
    "variants": (0.4, 40),
    "planners": (0.3, 20),
    "two_markers": (0.2, 40),
    "policies": (0.4, 30),
    "core_ratio": (0.3, 10),
    "external": (0.2, 40),
    "shortcuts": (0.3, 20),
    "missed_fit": (0.3, 30),
    "missed_coverage": (0.5, 100),
    "missed_policies": (0.3, 20),
    "missed_savings": (0.3, 20),
}


@dataclass(frozen=True)
class Studies:
    """Each method runs what is not yet stored in `folder`, and returns one result for each replicate.

    Under `with studies:` they share one Dask cluster.
    """

    folder: Path
    replicates: int
    seed: int = 1
    truth: str = "icjm1"
    tiny: bool = False
    scheduler: str = ""
    workers: int | None = None
    progress: bool = True
    _open: list[Cluster] = field(default_factory=list, compare=False, repr=False)

    def __post_init__(self) -> None:
        require_choice("truth", self.truth, ["icjm1", "appendix"])
        require_number("replicates", self.replicates, 1, 9999, whole=True)
        require_number("seed", self.seed, 0, 2**63, whole=True)
        require_number("workers", 1 if self.workers is None else self.workers, 1, 1024, whole=True)

    def __enter__(self) -> Self:
        self._open.append(Cluster(self.scheduler, self.workers))
        return self

    def __exit__(self, *_: Any) -> None:
        self._open.pop().close()

    def _run(self, jobs: list[Job]) -> list[Result]:
        with ExitStack() as stack:
            if not self._open:
                stack.enter_context(self)
            return self._open[-1].run(jobs, self.folder, self.progress)

    def _numbers(self, study: str) -> range:
        share, most = SIDE_STUDIES[study]
        return range(min(max(round(self.replicates * share), 2), most, self.replicates))

    def _side(self, function: Callable[..., Result], **settings: Any) -> list[Result]:
        settings |= {"seed": self.seed}
        return self._run([Job(function, number, settings) for number in self._numbers(function.__name__)])

    def _patients(self, count: int) -> int:
        return count // (10 if self.tiny else 1)

    def job(self, scheme: str, number: int, **options: int) -> Job:
        require_choice("scheme", scheme, SCHEMES)
        settings = {"scheme": scheme, "truth": self.truth, "seed": self.seed, "tiny": self.tiny}
        return Job(replicate.simulation, number, settings | options)

    def simulation(self, schemes: Sequence[str] = SCHEMES) -> list[Result]:
        return self._run(
            [self.job(scheme, number) for number in range(self.replicates) for scheme in schemes]
        )

    def variants(self) -> list[Result]:
        """Some training sets fitted again: on the true knots, and under `clinic` with weaker smoothing."""
        changes = [(scheme, {"true_knots": True}) for scheme in SCHEMES] + [
            ("clinic", {"weaker_prior": True})
        ]
        numbers = self._numbers("variants")
        return self._run(
            [self.job(scheme, number, **change) for number in numbers for scheme, change in changes]
        )

    def _with_fits(self, function: Callable[..., Result], scheme: str, **settings: Any) -> list[Result]:
        """Jobs that reuse the main study's fits."""
        fits = self._run([self.job(scheme, number) for number in self._numbers(function.__name__)])
        settings |= {"truth": self.truth, "seed": self.seed}
        results = self._run(
            [Job(function, fit["replicate"], settings | {"draws": fit["draws"]}) for fit in fits]
        )
        return [
            result | {"diagnostics": fit["diagnostics"]} for result, fit in zip(results, fits, strict=True)
        ]

    def planners(self) -> list[Result]:
        return self._with_fits(replicate.planners, "paper", tiny=self.tiny)

    def two_markers(self) -> list[Result]:
        return self._side(replicate.two_markers, truth="icjm2", tiny=self.tiny)

    def policies(self) -> list[Result]:
        return self._with_fits(policies.policies, "clinic", patients=self._patients(160))

    def core_ratio(self) -> list[Result]:
        return self._side(policies.core_ratio, patients=self._patients(200))

    def external(self) -> list[Result]:
        return self._side(shortcuts.external, truth=self.truth, tiny=self.tiny)

    def shortcuts(self) -> list[Result]:
        return self._side(shortcuts.shortcuts, truth=self.truth, tiny=self.tiny)

    def long_chains(self, number: int, methods: Sequence[str]) -> list[Result]:
        """One cohort of `shortcuts` again, by each of these methods."""
        settings = {"truth": self.truth, "seed": self.seed, "tiny": self.tiny}
        return self._run([Job(modes.long_chains, number, settings | {"method": name}) for name in methods])

    def _missed_fit(self, number: int, assumed: float) -> Job:
        return Job(missed.missed_fit, number, {"assumed": assumed, "seed": self.seed, "tiny": self.tiny})

    def missed_fits(self) -> list[Result]:
        """The right sensitivity gets more replicates than the wrong ones, to measure its coverage."""
        studies = {
            assumed: "missed_coverage" if assumed == 0.75 else "missed_fit" for assumed in missed.ASSUMED
        }
        return self._run(
            [self._missed_fit(n, assumed) for assumed in studies for n in self._numbers(studies[assumed])]
        )

    def missed_policies(self) -> list[Result]:
        numbers, settings = (
            self._numbers("missed_policies"),
            {"seed": self.seed, "patients": self._patients(160)},
        )
        knowing, ignoring = (
            self._run([self._missed_fit(number, assumed) for number in numbers]) for assumed in (0.75, 1.0)
        )
        draws = [
            {"knowing": ours["draws"], "ignoring": theirs["draws"]}
            for ours, theirs in zip(knowing, ignoring, strict=True)
        ]
        return self._run(
            [Job(missed.missed_policies, number, settings | draws[number]) for number in numbers]
        )

    def missed_savings(self) -> list[Result]:
        return self._side(missed.missed_savings, tiny=self.tiny)
