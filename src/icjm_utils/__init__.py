"""Interval-censored cause-specific joint models and personalised biopsy schedules (Yang et al.).

The work flows cohort -> model -> prediction -> schedule -> fit -> study -> figures -> report, and no
subpackage imports a later one. Only the names listed here are public.
"""

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import ConvergenceWarning, DataWarning, InputError
from icjm_utils.fit.fit import Fit, fit_model, load_fit, simulate_cohort
from icjm_utils.fit.published import published
from icjm_utils.model.reading import read_cohort
from icjm_utils.model.spec import load_spec
from icjm_utils.prediction.forecast import Forecast
from icjm_utils.schedule.plan import Plan, evaluate_schedule, plan_schedule

__all__ = [
    "Cohort",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Forecast",
    "InputError",
    "Plan",
    "evaluate_schedule",
    "fit_model",
    "load_fit",
    "load_spec",
    "plan_schedule",
    "published",
    "read_cohort",
    "simulate_cohort",
]
