"""What does it look like? Each function returns a Matplotlib figure that names its data's origin."""

from importlib import import_module
from typing import Any

from icjm_utils.plot.cohort import event_check, incidence, marker_check, residuals, timelines, trajectories
from icjm_utils.plot.model import graph, hazard_ratios, sensitivity, typical
from icjm_utils.plot.patient import forecast, plan, risk
from icjm_utils.plot.results import accuracy, calibration, net_benefit, policies, replay

__all__ = [
    "accuracy",
    "calibration",
    "event_check",
    "forecast",
    "graph",
    "hazard_ratios",
    "incidence",
    "marker_check",
    "net_benefit",
    "plan",
    "policies",
    "replay",
    "residuals",
    "risk",
    "sensitivity",
    "sheet",
    "timelines",
    "trajectories",
    "typical",
]


def __getattr__(name: str) -> Any:
    """`sheet` lives with the clinic's list, which itself draws with these modules."""
    if name != "sheet":
        raise AttributeError(name)
    return import_module("icjm_utils.clinic.sheet").sheet
