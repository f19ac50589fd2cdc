"""Words that judge a simulated result, and so depend on it."""

import numpy as np
import pandas as pd
from scipy.stats import binomtest

STANDARD_ERRORS = 2.58  # 99%, as a notebook judges many results at once


def judge_difference(difference: float, mcse: float) -> str:
    """Such as "2.1 standard errors, which chance could give but seldom does"."""
    if not mcse > 0:
        return "a difference that so few replicates cannot judge"
    errors = abs(difference) / mcse
    verdicts = ["which chance explains", "which chance gives only seldom", "more than chance explains"]
    return f"{errors:.1f} standard errors, {verdicts[np.searchsorted([1.96, STANDARD_ERRORS], errors)]}"


def judge_coverage(percent: float, replicates: int) -> str:
    """Such as "82% of 40 cohorts, which is too low to be chance"."""
    verdict = "which is consistent with 95%" if replicates >= 20 else "too few cohorts to judge by"
    if binomtest(round(percent * replicates / 100), int(replicates), 0.95).pvalue < 0.02:
        verdict = f"which is too {'low' if percent < 95 else 'high'} to be chance"
    return f"{percent:.0f}% of {replicates} cohorts, {verdict}"


def saving(table: pd.DataFrame, yardstick: str, policy: str, comparator: str = "best_fixed") -> str:
    """Such as "6% fewer biopsies (MCSE 0.5)", from an `equal_delay_table`.

    It gives whole percentages, since another grid of prices can move the result by half of one.
    """
    row = table.set_index(["yardstick", "policy", "comparator"]).loc[yardstick, policy, comparator]
    amount = f"{abs(row.percent_saved):.0f}% {'fewer' if row.percent_saved > 0 else 'more'}"
    amount = "about as many" if abs(row.percent_saved) < 0.5 else amount
    error = row.percent_saved_mcse
    return f"{amount} biopsies" + (f" (MCSE {error:.1f})" if error >= 0.1 else "")
