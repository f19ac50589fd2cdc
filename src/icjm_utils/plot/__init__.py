"""What does it look like? Each function returns a Matplotlib figure that names its data's origin."""

from importlib import import_module
from typing import Any

# Each is imported at its first use. `sheet` lives with the clinic's list, which draws with these modules.
_MODULES = {
    "plot.cohort": ["event_check", "incidence", "marker_check", "residuals", "timelines", "trajectories"],
    "plot.model": ["graph", "hazard_ratios", "sensitivity", "typical"],
    "plot.patient": ["forecast", "plan", "risk"],
    "plot.results": ["accuracy", "calibration", "net_benefit", "policies", "replay"],
    "clinic.sheet": ["sheet"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"icjm_utils.{module}"), name)
    raise AttributeError(name)
