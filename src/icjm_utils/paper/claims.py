"""The numbers that the paper prints, and the exact value of one that it simulates."""

import numpy as np
import pandas as pd

from icjm_utils.errors import require_choice
from icjm_utils.files import RESOURCES
from icjm_utils.fit.fit import Fit
from icjm_utils.fit.published import published
from icjm_utils.model.cumulative import CumulativeHazard, fine_grid
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import MEAN_CENSORING, draw_covariates
from icjm_utils.prediction.curves import incidence_steps

MEN_IN_THE_STUDY = 200 * 300


def published_estimates(name: str) -> pd.DataFrame:
    """The summary of the authors' released draws for "icjm1" or "icjm2", laid out as `Fit.summary`."""
    return pd.read_csv(RESOURCES / f"{name}_estimates.csv")


def study_truth(name: str) -> Fit:
    """The model from which the paper's study draws its men, in either version."""
    require_choice("truth", name, ["icjm1", "appendix"])
    return published(name)


def paper_claims() -> pd.DataFrame:
    """`published` is text, to keep its last digit. `check` names the evidence, unless only PASS has it."""
    return pd.read_csv(RESOURCES / "paper_claims.csv", dtype=str, keep_default_na=False)


def expected_shares(truth: str = "icjm1", patients: int = 200_000) -> pd.DataFrame:
    """The percentage of each status under the `paper` scheme, with the event times integrated out.

    `mcse` is from the patients drawn here, and `study_se` is the standard error of a study like the paper's.
    """
    true, rng = published_parameters(truth), np.random.default_rng(0)
    grid = fine_grid(np.array([0, 2 * MEAN_CENSORING]), 0.125)
    uncensored, chances = 1 - (grid[1:] + grid[:-1]) / (2 * grid[-1]), []
    for _ in range(patients // 5000):
        fixed, covariates = true.design.covariate_matrices(draw_covariates(true.design, 5000, rng), 5000)
        coefficients = true.draw_coefficients(fixed, rng).astype(np.float32)
        hazards = [
            CumulativeHazard(true, cause, grid)(covariates, coefficients)[:, :, 0, 0] for cause in (0, 1)
        ]
        chances.append([uncensored @ incidence_steps(*order) for order in (hazards, hazards[::-1])])
    progressed, treated = np.hstack(chances)
    each = 100 * pd.DataFrame(
        {"progressed": progressed, "treated": treated, "censored": 1 - progressed - treated}
    )
    study_se = np.sqrt(each.mean() * (100 - each.mean()) / MEN_IN_THE_STUDY)
    table = pd.DataFrame({"expected": each.mean(), "mcse": each.sem(), "study_se": study_se})
    return table.reset_index(names="status")
