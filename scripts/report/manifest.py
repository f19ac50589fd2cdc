"""What made a report: commit, parameters, seeds, versions, input checksums and run times."""

import hashlib
import json
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

from icjm_utils.cohort.cohort import home_of
from icjm_utils.cohort.formats import SUFFIXES
from icjm_utils.files import listed
from icjm_utils.report.display import package_versions
from icjm_utils.report.folders import REPLICATES, SAMPLING, Folders

INPUTS = ("data/pass_synthetic", "data/pbc", "data/prias", "src/icjm_utils/resources")
CODE = ("src", "notebooks", "data", "requirements.lock")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cohort_checksums(cohort: Path) -> dict[str, str]:
    """Of the files that the reader could use."""
    files = [path for path in listed(home_of(cohort)) if path.suffix.lower() in (*SUFFIXES, ".yml", ".yaml")]
    return {path.name: checksum(path) for path in files if os.access(path, os.R_OK)}


def _git(root: Path, *arguments: str) -> str | None:
    try:
        return subprocess.run(
            ["git", *arguments], cwd=root, capture_output=True, text=True, check=True
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def read_records(folders: Folders) -> dict[str, Any]:
    """What `execute` noted of each finished notebook."""
    return {
        path.stem: json.loads(path.read_text(encoding="utf-8"))
        for path in sorted(folders.results.glob("records/*.json"))
    }


def manifest(folders: Folders) -> dict[str, Any]:
    root = folders.root
    files = [
        root / "requirements.lock",
        *(path for folder in INPUTS for path in listed(root / folder)),
    ]
    inputs = (
        cohort_checksums(folders.cohort)
        if folders.cohort
        else {p.relative_to(root).as_posix(): checksum(p) for p in files}
    )
    return {
        "commit": _git(root, "rev-parse", "HEAD"),
        "uncommitted_changes": bool(_git(root, "status", "--porcelain", "--", *CODE)),
        "profile": folders.profile,
        "sampling": SAMPLING[folders.profile],
        "default_replicates": REPLICATES[folders.profile],
        "machine": {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()},
        "packages": package_versions(),
        "input_sha256": inputs,
        "notebooks": {name: record["run"] for name, record in read_records(folders).items()},
    }
