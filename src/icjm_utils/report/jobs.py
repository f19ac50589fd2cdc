"""One replicate as a job whose stored result is keyed by everything that could change it."""

import ast
import hashlib
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from icjm_utils.errors import InputError
from icjm_utils.files import RESOURCES, listed, write_text
from icjm_utils.paper.fitting import Result

RESULT_FORMAT = 1
PACKAGE = Path(__file__).parents[1]
NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "nutpie")


@cache
def _parsed(source: str) -> tuple[str, list[str]]:
    """A module without its comments and docstrings, and the names that it imports from others."""
    tree, imported = ast.parse(source), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body[0] = ast.Pass()
        elif isinstance(node, ast.ImportFrom) and node.module:
            imported += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return ast.unparse(tree), imported


def _code(module: str, found: dict[str, str]) -> None:
    path = PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    if module in found or not module.startswith(f"{PACKAGE.name}.") or not path.is_file():
        return
    found[module], imported = _parsed(path.read_text(encoding="utf-8"))
    for name in imported:
        _code(name, found)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@cache
def fingerprint(module: str) -> str:
    """Of the code that `module` imports (not its comments), the published models and the libraries."""
    found: dict[str, str] = {}
    _code(module, found)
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
        return _digest([self.function.__name__, fingerprint(self.function.__module__), self.settings])

    def __str__(self) -> str:
        scheme = f", {self.settings['scheme']} scheme" if "scheme" in self.settings else ""
        return f"{self.function.__name__} {self.replicate}{scheme}"

    def path(self, folder: Path) -> Path:
        return folder / self.function.__name__ / self.key / f"{self.replicate:04d}.json"

    def run(self, expected_key: str | None = None) -> str:
        """The result as JSON, which is how it travels back from a worker and how it is stored."""
        if expected_key not in (None, self.key):
            raise InputError(
                "A worker has other code or libraries than the client. Install the same on both."
            )
        started = time.process_time()
        with threadpool_limits(1):
            result = self.function(replicate=self.replicate, **self.settings)
        about = {
            "format": RESULT_FORMAT,
            "key": self.key,
            "replicate": self.replicate,
            "settings": dict(self.settings),
        }
        about["cpu_seconds"] = time.process_time() - started
        return json.dumps(about | result, default=lambda value: value.tolist())

    def store(self, folder: Path, text: str) -> None:
        write_text(self.path(folder), text)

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
