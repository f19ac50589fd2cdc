"""Interval-censored cause-specific joint models and personalised biopsy schedules (Yang et al.).

Start from `read_cohort`, `fit_model` or `published`, `Fit.predict` and `plan_schedule`. Times are years since
entry, and intervals are 95% equal-tailed. The examples take ``icjm``, ``np`` and ``pd`` as imported, and
``forecast`` as the result of the example in `Fit.predict`.

Each folder answers one question and imports only those before it: cohort, model, inference, prediction,
schedule, fit, validation, plot, paper, report. Only the names listed here are public.
"""

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import ConvergenceWarning, DataWarning, InputError
from icjm_utils.fit.fit import Fit, load_fit
from icjm_utils.fit.fitting import fit_model, pymc_model
from icjm_utils.fit.published import published
from icjm_utils.fit.simulation import SimulatedPatients, simulate_cohort
from icjm_utils.lazy import lazily
from icjm_utils.model.reading import read_cohort
from icjm_utils.model.spec_file import load_spec
from icjm_utils.prediction.forecast import Forecast
from icjm_utils.schedule.plan import Plan, evaluate_schedule, plan_schedule
from icjm_utils.validation.compare import compare_policies
from icjm_utils.validation.result import Validation
from icjm_utils.validation.validate import cross_validate, validate

__all__ = [
    "Cohort",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Forecast",
    "InputError",
    "Plan",
    "SimulatedPatients",
    "Validation",
    "compare_policies",
    "cross_validate",
    "evaluate_schedule",
    "fit_model",
    "load_fit",
    "load_spec",
    "plan_schedule",
    "plot",
    "published",
    "pymc_model",
    "read_cohort",
    "simulate_cohort",
    "validate",
]

__getattr__ = lazily(__name__, {"plot": ["plot"]})
