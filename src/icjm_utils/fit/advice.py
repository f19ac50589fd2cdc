"""What to do about a fit that has not converged, given what was tried and what the data show."""

import numpy as np

from icjm_utils.errors import counted
from icjm_utils.inference.posterior import Diagnostics
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import MOST_DRAWS, Run

AFTER_PYMC = "Give pm.sample more draws and, for divergences, a higher target_accept such as 0.95."


def _little_data(problem: Problem, worst: str) -> str:
    design = problem.design
    for k, cause in enumerate(design.causes):
        if worst.startswith(f"{cause} "):
            return (
                f"The {cause} cause has {counted(problem.event_counts[k], 'event')} for its baseline and "
                f"{counted(design.in_hazard[k].sum(), 'term')}. Drop a term, or narrow `hazard_ratio_sd`."
            )
    values = np.median(sum(data.present.sum(axis=1) for data in problem.histories.markers))
    return (
        f"The {len(problem.histories):,} patients have a median of {values:g} marker values each, for "
        f"{counted(design.n_effects, 'random effect')}. Lower a marker's `df` or `degree`, or set `random: "
        "false`."
    )


def advice(problem: Problem, run: Run, found: Diagnostics) -> str:
    if run.draws and not found.divergences:
        return " ".join(["Use draws='auto', or raise draws.", *problem.notes])
    tried = "Smaller steps were tried twice." if found.divergences else ""
    if not (run.draws or found.mixed()):
        tried += f" The chains ran to their limit of {MOST_DRAWS:,} draws."
    elif not found.mixed():
        tried += " They may need a longer warm-up: raise tune and draws."
    causes = problem.notes or [_little_data(problem, found.worst)]
    return " ".join([tried.strip(), "A likely cause lies in the data.", *causes])
