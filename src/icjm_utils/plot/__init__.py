"""What does it look like? Each function returns a Matplotlib figure that names its data's origin."""

from icjm_utils.plot.checks import accuracy, calibration, event_check, marker_check, policies, residuals
from icjm_utils.plot.cohort import incidence, timelines, trajectories
from icjm_utils.plot.diagram import graph
from icjm_utils.plot.model import hazard_ratios, sensitivity, typical
from icjm_utils.plot.patient import forecast, plan, risk

__all__ = [
    "accuracy",
    "calibration",
    "event_check",
    "forecast",
    "graph",
    "hazard_ratios",
    "incidence",
    "marker_check",
    "plan",
    "policies",
    "residuals",
    "risk",
    "sensitivity",
    "timelines",
    "trajectories",
    "typical",
]
