from . import plot
from .clinic.listing import plan_cohort
from .cohort.cohort import Cohort
from .errors import ConvergenceWarning, DataWarning, InputError
from .fit.fit import Fit, load_fit
from .fit.fitting import fit_model, pymc_model
from .fit.published import published
from .fit.simulation import SimulatedPatients, simulate_cohort
from .model.checks import read_cohort
from .model.spec import load_spec
from .policies.compare import compare_policies
from .policies.replay import replay_policies
from .prediction.forecast import Forecast
from .schedule.plan import Plan, evaluate_schedule, plan_schedule
from .validation.result import Validation
from .validation.validate import cross_validate, validate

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
    "plan_cohort",
    "plan_schedule",
    "plot",
    "published",
    "pymc_model",
    "read_cohort",
    "replay_policies",
    "simulate_cohort",
    "validate",
]
