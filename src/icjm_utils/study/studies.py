"""The compendium's studies, as lists of jobs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import require_choice, require_number
from icjm_utils.fit.published import PUBLISHED
from icjm_utils.model.simulate import SCHEMES
from icjm_utils.model.spec import Spec
from icjm_utils.study import policies, replicate, validation
from icjm_utils.study.cluster import run_jobs
from icjm_utils.study.jobs import Job, Result

# The side studies answer their questions with fewer replicates than the main one.
MOST_REPLICATES = {"knots": 40, "policies": 40, "estimators": 50, "core_ratio": 12, "shortcuts": 20}
FOLDS = 5


@dataclass(frozen=True)
class Studies:
    """Each method runs what is not yet stored in `folder`, and returns one result for each replicate."""

    folder: Path
    replicates: int
    seed: int = 1
    truth: str = "icjm1"
    tiny: bool = False
    scheduler: str = ""
    workers: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        require_choice("truth", self.truth, [name for name in PUBLISHED if name != "icjm2"])
        require_number("replicates", self.replicates, 1, 9999, whole=True)
        require_number("seed", self.seed, 0, 2**63, whole=True)

    def _run(self, jobs: list[Job]) -> list[Result]:
        return run_jobs(
            jobs, self.folder, scheduler=self.scheduler, workers=self.workers, progress=self.progress
        )

    def _numbers(self, study: str, share: float = 1) -> range:
        return range(max(1, min(int(self.replicates * share), MOST_REPLICATES[study])))

    def _patients(self, count: int) -> dict[str, int]:
        return {"seed": self.seed, "patients": count // (5 if self.tiny else 1)}

    def job(self, scheme: str, number: int, **options: bool) -> Job:
        require_choice("scheme", scheme, SCHEMES)
        settings = {"scheme": scheme, "truth": self.truth, "seed": self.seed, "tiny": self.tiny}
        return Job(replicate.simulation, number, settings | options)

    def simulation(self, schemes: Sequence[str] = SCHEMES) -> list[Result]:
        return self._run(
            [self.job(scheme, number) for number in range(self.replicates) for scheme in schemes]
        )

    def true_knots(self) -> list[Result]:
        numbers = self._numbers("knots")
        return self._run(
            [self.job(scheme, number, true_knots=True) for number in numbers for scheme in SCHEMES]
        )

    def _with_fits(self, function: Callable[..., Result], patients: int) -> list[Result]:
        """Jobs that reuse the main study's fits under the `clinic` scheme."""
        fits = self._run([self.job("clinic", number) for number in self._numbers(function.__name__)])
        settings = {"truth": self.truth} | self._patients(patients)
        results = self._run(
            [Job(function, fit["replicate"], settings | {"draws": fit["draws"]}) for fit in fits]
        )
        return [
            result | {"diagnostics": fit["diagnostics"]} for result, fit in zip(results, fits, strict=True)
        ]

    def policies(self) -> list[Result]:
        return self._with_fits(policies.policies, 200)

    def estimators(self) -> list[Result]:
        return self._with_fits(validation.estimators, 600)

    def core_ratio(self) -> list[Result]:
        numbers = self._numbers("core_ratio", 0.6)
        return self._run([Job(policies.core_ratio, number, self._patients(200)) for number in numbers])

    def shortcuts(self) -> list[Result]:
        settings = {"truth": self.truth, "seed": self.seed, "tiny": self.tiny}
        return self._run(
            [Job(validation.shortcuts, number, settings) for number in self._numbers("shortcuts", 0.6)]
        )

    def cross_validation(self, cohort: Cohort, spec: Spec, landmarks: Sequence[float]) -> list[Result]:
        folds = 2 if self.tiny else FOLDS
        tables = [table.to_dict("list") for table in (cohort.patients, cohort.measurements)]
        settings = {"folds": folds, "tables": tables, "model": spec.to_dict(), "landmarks": list(landmarks)}
        settings |= {"seed": self.seed, "tiny": self.tiny}
        return self._run([Job(validation.held_out, fold, settings) for fold in range(folds)])
