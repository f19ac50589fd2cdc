"""New baseline hazards from another cohort, for a fit whose other parameters are kept."""

from dataclasses import replace

import numpy as np
import xarray as xr

from icjm_utils.cohort.cohort import Cohort, event_names
from icjm_utils.cohort.settings import COMPETING
from icjm_utils.errors import Problems
from icjm_utils.fit.on_cohort import checked_records
from icjm_utils.inference.baselines import sample_baselines
from icjm_utils.inference.problem import Problem
from icjm_utils.model.checks import check_follow_up
from icjm_utils.model.data import arrays_of, cohort_digest, hazard_knots, unobserved_years
from icjm_utils.model.data_warnings import warn_if_far_outside
from icjm_utils.model.parameters import Parameters

CHAINS, DRAWS = 4, 500  # for a fit that has one draw


def recalibrate(
    held: Parameters, chains: int, cohort: Cohort, rng: np.random.Generator, progress: bool
) -> tuple[Problem, xr.DataTree]:
    records = checked_records(held.design, cohort)
    problems = Problems()
    spec = held.design.spec
    check_follow_up(records, problems)
    problems.raise_any()
    warn_if_far_outside(held.design, records)
    histories, events = arrays_of(held.design, records)
    causes = 2 if (events.status == COMPETING).any() else 1
    design = replace(
        held.design,
        hazard_knots=hazard_knots(spec, events),
        n_causes=causes,
        unobserved=unobserved_years(events),
        event_names=event_names(cohort),
        cohort_digest=cohort_digest(spec, records),
    )
    flat = np.zeros((len(held), causes, design.n_splines))
    held = replace(held, design=design, baseline=flat, log_hazard_ratio=held.log_hazard_ratio[:, :causes])
    if len(held) == 1:
        chains, held = CHAINS, held.exactly(CHAINS * DRAWS)
    problem = Problem.around(held.mean(), histories, events)
    tree = sample_baselines(problem, held, chains, rng, progress)
    tree["patients"] = tree["patients"].to_dataset().assign_coords(patient=records.patients.places.ids)
    return problem, tree
