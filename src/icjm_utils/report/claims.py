"""Each number in the paper's results beside this run's, with a computed verdict."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from icjm_utils.files import RESOURCES
from icjm_utils.fit.fit import draws_of
from icjm_utils.fit.published import published, published_estimates
from icjm_utils.model.spec import CAUSES
from icjm_utils.study.contrasts import CONTRASTS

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
    means = draws_of(published("icjm1"))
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


def study_evidence(summary: pd.DataFrame, shares: pd.DataFrame) -> dict[str, Evidence]:
    """From `study_summary.csv` and `table_s2.csv`, under the paper's own observation scheme."""

    def evidence(row: pd.Series) -> Evidence:
        # The paper's figure has Monte Carlo error too: ours, scaled to its 200 replicates.
        error = np.nan_to_num(row.mcse) * np.sqrt(1 + row.replicates / PAPER_REPLICATES)
        return Evidence(row.estimate, STANDARD_ERRORS * error, "reproduced")

    summary, shares = summary[summary.scheme == "paper"], shares[shares.scheme == "paper"]
    found = {
        f"study/{row.group}/{row.schedule}/{row.measure}": evidence(row) for _, row in summary.iterrows()
    }
    savings = sorted(value for name, value in found.items() if name.endswith("percent_saved"))
    found |= {"study/least_saved": savings[0], "study/most_saved": savings[-1]}
    return found | {f"share/{row.status}": evidence(row) for _, row in shares.iterrows()}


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
