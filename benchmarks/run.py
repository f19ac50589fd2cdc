"""`make bench`: the figures of docs/performance.md, and with BASE=commit their ratios to that commit's.

Each measurement has a process of its own, one at a time, so that compile times and memory do not mix.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
# Each part of parts.py with its cases. The slow ones run only if named.
PARTS = {
    "efficiency": [300, 833, 8330],
    "waiting": ["pass_synthetic", "pbc"],
    "cores": [833],
    "replicate": [4],
    "planning": ["icjm1", "mcicjm75"],
    "missing": [833],
    "kinds": [833],
    "table": [100_000],
    "validating": [833, 8330],
    "reading": [1, 10],
}
SLOW = {
    "changing": [300, 833, 8330],
    "recalibrating": [300, 833, 8330],
    "drug": [100],
    "joining": [300, 833, 8330],
    "late": [100],
    "scanning": [300, 833, 8330],
    "scanned": [100],
    "lacking": [300, 833],
    "gaps": ["normal", "skewed"],
    "replaying": [1, 3, 29],
    "listing": [833, 8330],
    "lists": [2, 12, 52, 0],
    "by_site": [833],
    "subgroups": [100],
    "pymc": [833],
    "stopping": [100],
    "core_ratio": [30],
}


def measure(source: Path, part: str, case: object) -> dict[str, float]:
    """Empty if that code lacks what the part measures."""
    command = [sys.executable, Path(__file__).with_name("parts.py"), part, json.dumps(case)]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git has no commit {commit!r} here. Give one from `git log`.")
    tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder, filter="data")  # noqa: SIM115
    return folder / "src"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS | SLOW)
    parser.add_argument("--base", help="an earlier commit, run with today's libraries")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sources = {"now": ROOT / "src"} | (
            {"base": checked_out(given.base, Path(folder))} if given.base else {}
        )
        for part in given.parts or PARTS:
            tables = {
                case: pd.DataFrame(
                    {
                        name: pd.Series(measure(source, part, case), dtype=float)
                        for name, source in sources.items()
                    }
                )
                for case in (PARTS | SLOW)[part]
            }
            table = pd.concat(tables).eval("ratio = now / base") if given.base else pd.concat(tables)
            print(f"\n{part}\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
