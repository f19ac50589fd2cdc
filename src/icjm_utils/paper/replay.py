"""A replay's single decisions, for notebook 13."""

from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.errors import generator
from icjm_utils.validation.replay import replay


def replayed_tests(
    model: Any, cohort: Cohort, seed: int, folds: int, followed: Cohort | None = None, **sampling: Any
) -> pd.DataFrame:
    """A row for each test after entry that a policy of `replay_policies` does, on `followed` if given."""
    found = replay(model, cohort, generator(seed), folds, sampling | {"progress": False}, followed=followed)
    policy, patient, visit = np.nonzero(found.done & ~found.occasions.certain)
    table = found.policies.iloc[policy].reset_index(drop=True)
    table.attrs["label"] = found.label
    return table.assign(patient_id=found.ids[patient], time=found.occasions.times[patient, visit])
