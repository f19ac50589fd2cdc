"""Each number in the paper's results beside this run's, with a computed verdict."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.files import RESOURCES
from icjm_utils.model.parameters import CumulativeHazard, fine_grid
from icjm_utils.model.published import published_estimates, published_parameters
from icjm_utils.model.simulate import MEAN_CENSORING, draw_covariates
from icjm_utils.model.spec import CAUSES
from icjm_utils.paper.contrasts import CONTRASTS
from icjm_utils.paper.replicate import TRAINING_PATIENTS
from icjm_utils.prediction.curves import incidence_steps

PAPER_REPLICATES = 200
STANDARD_ERRORS = 2.58  # 99%, as some twenty claims are tested at once
RELEASED_ROUNDING = 5e-5  # the released summaries have four decimals
LIMITS = ("mean", "lower", "upper")


class Evidence(NamedTuple):
    value: float
    allowance: float  # for Monte Carlo error, or for the rounding of its inputs
    verdict_if_equal: str


def paper_claims() -> pd.DataFrame:
    """`published` is text, to keep its last digit. `check` names the evidence, unless only PASS has it."""
    return pd.read_csv(RESOURCES / "paper_claims.csv", dtype=str, keep_default_na=False)


def published_evidence() -> dict[str, Evidence]:
    """What follows from the authors' released estimates by arithmetic alone."""
    found: dict[str, tuple[float, float]] = {}
    for model in ("icjm1", "icjm2"):
        for (submodel, term), row in published_estimates(model).set_index(["submodel", "term"]).iterrows():
            for limit in LIMITS:
                found[f"{model}/{submodel}/{term}/{limit}"] = row[limit], 1
                found[f"ratio/{model}/{submodel}/{term}/{limit}"] = np.exp(row[limit]), np.exp(row[limit])
    for name, contrast in CONTRASTS.items():
        ratios = contrast.hazard_ratio(published_estimates("icjm2"), np.array([2, 0.5]) * contrast.reference)
        for limit, opposite in zip(LIMITS, ("mean", "upper", "lower"), strict=True):
            found[f"doubled/{name}/{limit}"] = ratios[limit][0], ratios[limit][0]
            found[f"doubled_excess/{name}/{limit}"] = ratios[limit][0] - 1, ratios[limit][0]
            found[f"halved_percent/{name}/{limit}"] = 100 * (1 - ratios[opposite][1]), 100
    means = published_parameters("icjm1")
    arrays = {"beta": means.beta[0], "covariance": means.covariance[0], "precision": means.sigma[0] ** -2}
    for k, cause in enumerate(CAUSES):
        arrays |= {
            f"{cause}_baseline": means.baseline[0, k],
            f"{cause}_log_ratio": means.log_hazard_ratio[0, k],
        }
    for name, array in arrays.items():
        found |= {"/".join(["means", name, *map(str, at)]): (value, 0) for at, value in np.ndenumerate(array)}
    return {
        name: Evidence(value, slope * RELEASED_ROUNDING, "derived_from_published")
        for name, (value, slope) in found.items()
    }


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
    study_se = np.sqrt(each.mean() * (100 - each.mean()) / (PAPER_REPLICATES * TRAINING_PATIENTS))
    return (
        pd.DataFrame({"expected": each.mean(), "mcse": each.sem(), "study_se": study_se})
        .rename_axis("status")
        .reset_index()
    )


def study_evidence(summary: pd.DataFrame, shares: pd.DataFrame) -> dict[str, Evidence]:
    """From `study_summary.csv` and `expected_shares`, under the paper's own scheme and released planner."""

    def evidence(row: pd.Series) -> Evidence:
        # The paper's figure has Monte Carlo error too: ours, scaled to its 200 replicates.
        error = np.nan_to_num(row.mcse) * np.sqrt(1 + row.replicates / PAPER_REPLICATES)
        return Evidence(row.estimate, STANDARD_ERRORS * error, "reproduced")

    summary = summary[(summary.scheme == "paper") & (summary.schedule != "personalised")]
    summary = summary[~summary.measure.str.endswith("saved")].replace(
        {"schedule": {"as_released": "personalised"}}
    )
    found = {
        f"study/{row.group}/{row.schedule}/{row.measure.removesuffix('_as_released')}": evidence(row)
        for _, row in summary.iterrows()
    }
    savings = sorted(value for name, value in found.items() if name.endswith("percent_saved"))
    found |= {"study/least_saved": savings[0], "study/most_saved": savings[-1]}
    for row in shares.itertuples():
        found[f"share/{row.status}"] = Evidence(
            row.expected, STANDARD_ERRORS * np.hypot(row.mcse, row.study_se), "reproduced"
        )
    return found


def audit(claims: pd.DataFrame, evidence: dict[str, Evidence]) -> pd.DataFrame:
    """The tolerance is half a unit of the last printed digit, plus the evidence's own allowance."""
    rows = []
    for claim in claims.itertuples():
        value, tolerance, verdict = np.nan, np.nan, "needs_pass_data"
        if claim.check:
            value, allowance, verdict = evidence[claim.check]
            tolerance = 10.0 ** int(Decimal(claim.published).as_tuple().exponent) / 2 + allowance
            verdict = verdict if abs(value - float(claim.published)) <= tolerance else "differs"
        rows.append((claim.claim, claim.source, float(claim.published), value, tolerance, verdict))
    return pd.DataFrame(rows, columns=["claim", "source", "published", "reproduced", "tolerance", "verdict"])
