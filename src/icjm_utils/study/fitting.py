"""A fit inside a study: short at first, and sampled again for longer if it falls short."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.model.parameters import Parameters
from icjm_utils.model.posterior import Diagnostics, parameters_of, summarise
from icjm_utils.model.problem import Problem
from icjm_utils.model.sampling import Run, sample_kernel

MAX_R_HAT, MIN_ESS = 1.02, 200
RUNS = (
    Run(2, 700, 200, 1, target_accept=0.75),
    Run(2, 1500, 500, 1, target_accept=0.9),
    Run(4, 2000, 1000, 1, target_accept=0.95),
)
TINY_RUNS = (Run(2, 40, 60, 1),)
KEPT_DRAWS = 32


@dataclass(frozen=True)
class StudyFit:
    parameters: Parameters
    summary: pd.DataFrame
    diagnostics: dict[str, Any]


def fit_until_converged(problem: Problem, rng: np.random.Generator, tiny: bool) -> StudyFit:
    """Divergences also prompt a longer run with smaller steps. The last run is kept, whatever it shows."""
    attempts = 0
    for run in TINY_RUNS if tiny else RUNS:
        attempts += 1
        tree = sample_kernel(problem, run, rng)
        summary = summarise(problem.design, tree)
        worst = Diagnostics.of(summary, tree)
        converged = worst.r_hat <= MAX_R_HAT and worst.ess_bulk >= MIN_ESS
        if converged and not worst.divergences:
            break
    diagnostics = vars(worst) | {"attempts": attempts, "converged": converged}
    return StudyFit(parameters_of(problem.design, tree), summary, diagnostics)
