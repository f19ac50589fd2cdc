"""Names that are imported at their first use, so that Dask's workers never load what only notebooks need."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def lazily(package: str, modules: Mapping[str, list[str]]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given each of its modules' public names. One named as its module is it."""

    def find(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                found = importlib.import_module(f"{package}.{module}")
                return found if name == module else getattr(found, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
