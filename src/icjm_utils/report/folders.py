"""Profiles, and where each run's files go. Paths are defined here and nowhere else."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from icjm_utils.errors import InputError, require_choice

REPLICATES = {"smoke": 1, "standard": 10, "paper": 200}
SAMPLING: dict[str, Any] = {"smoke": {"chains": 2, "draws": 40, "tune": 60}, "standard": {}, "paper": {}}
# A smoke test skips the compiler, which would take most of its time.
_UNCOMPILED = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}, "cores": 1}
_FEW_GRADIENTS = {"chains": 2, "draws": 12, "tune": 6, "nuts": {"max_treedepth": 1, "early_max_treedepth": 1}}
PYMC_SAMPLING: dict[str, Any] = {"smoke": _UNCOMPILED | _FEW_GRADIENTS, "standard": {}, "paper": {}}


def project_root() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "notebooks").is_dir() and (folder / "Makefile").is_file():
            return folder
    raise InputError("This runs inside a clone of the compendium. Change to its folder.")


@dataclass(frozen=True)
class Folders:
    """A run on a user's own cohort has folders of its own, which git ignores."""

    root: Path
    profile: str
    cohort: Path | None

    @classmethod
    def of(cls, profile: str, cohort: str = "") -> Self:
        require_choice("profile", profile, REPLICATES)
        root = project_root()
        folder = (root / Path(cohort).expanduser()).resolve() if cohort else None
        if folder and not folder.exists():
            remedy = "Give its path, whole or from the project's folder."
            raise InputError(f"There is no cohort at {folder}. {remedy}")
        return cls(root, profile, folder)

    def keep_private(self) -> None:
        """Only its owner may read what this process writes about a user's cohort, or enter its folders."""
        for top in ("reports", "results") if self.cohort else ():
            (self.root / top / "private").mkdir(parents=True, exist_ok=True)
            (self.root / top / "private").chmod(0o700)
            os.umask(0o077)

    @property
    def run(self) -> str:
        if self.cohort is None:
            return self.profile
        name = re.sub(r"[^A-Za-z0-9]+", "-", self.cohort.name).strip("-")
        digest = hashlib.sha256(bytes(self.cohort))
        return f"private/{name[:40] or 'cohort'}-{digest.hexdigest()[:6]}/{self.profile}"

    @property
    def reports(self) -> Path:
        return self.root / "reports" / self.run

    @property
    def results(self) -> Path:
        return self.root / "results" / self.run

    @property
    def studies(self) -> Path:
        """Shared by the profiles, so that a larger study reuses a smaller one."""
        return self.root / "results" / "studies"
