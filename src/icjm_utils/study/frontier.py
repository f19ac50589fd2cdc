"""The comparison of policies as tables. Errors jackknife the replicates, which keeps the pairing."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from icjm_utils.study.jobs import Result
from icjm_utils.study.policies import MATCHED, PAPER_SETTING

PAPER_RULE = ("threshold", PAPER_SETTING)


def _jackknife(results: Sequence[Result], statistic: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """`statistic` is given each policy's `mean_biopsies` and `mean_delay`."""
    scores = [pd.DataFrame(result["scores"]).set_index(["policy", "setting"]) for result in results]
    total, count = sum(scores[1:], scores[0]), len(scores)

    def of(sums: pd.DataFrame, replicates: int) -> pd.DataFrame:
        return statistic(
            pd.DataFrame({"mean_biopsies": sums.biopsies / replicates, "mean_delay": sums.delay / sums.risk})
        )

    table = of(total, count)
    errors = table * np.nan
    if count > 1:
        errors[:] = np.std([of(total - one, count - 1) for one in scores], axis=0) * np.sqrt(count - 1)
    paired = {
        name: part[column] for column in table for name, part in ((column, table), (f"{column}_mcse", errors))
    }
    return pd.DataFrame(paired).assign(replicates=count).reset_index()


def frontier_table(results: Sequence[Result]) -> pd.DataFrame:
    """Biopsies after entry over everyone, delay over those who progress, and both less the paper's."""

    def measures(means: pd.DataFrame) -> pd.DataFrame:
        if PAPER_RULE not in list(means.index):
            return means
        extra = means - means.iloc[list(means.index).index(PAPER_RULE)]
        return means.assign(extra_biopsies=extra.mean_biopsies, extra_delay=extra.mean_delay)

    return _jackknife(results, measures)


def _biopsies_at(means: pd.DataFrame, policy: str, delay: float) -> float:
    """Along a policy's prices, interpolating on log scales, on which the frontier is nearly straight."""
    rows = means.reset_index()
    curve = np.log(rows[(rows.policy == policy) & (rows.setting != MATCHED)][list(means)]).sort_values(
        "mean_delay"
    )
    return np.exp(np.interp(np.log(delay), curve.mean_delay, curve.mean_biopsies, left=np.nan, right=np.nan))


def equal_delay_table(
    results: Sequence[Result], pairs: Sequence[tuple[str, str]], delay: float | None = None
) -> pd.DataFrame:
    """For each (policy, comparator): their biopsies at one mean delay, by default the paper rule's."""

    def measures(means: pd.DataFrame) -> pd.DataFrame:
        at = means.mean_delay[PAPER_RULE] if delay is None else delay
        rows = [[_biopsies_at(means, policy, at) for policy in pair] for pair in pairs]
        index = pd.MultiIndex.from_tuples(pairs, names=["policy", "comparator"])
        table = pd.DataFrame(rows, index, ["biopsies", "comparator_biopsies"])
        return table.assign(percent_saved=100 * (1 - table.biopsies / table.comparator_biopsies), delay=at)

    return _jackknife(results, measures)
