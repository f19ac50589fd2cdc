"""The comparison of policies as tables. Errors jackknife the batches of patients, which keeps the pairing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.validation.policies import PAPER_SETTING

PAPER_POLICY = ("threshold", PAPER_SETTING)

type Scores = Sequence[Mapping[str, Any]]  # each has the `scores` of one batch or replicate


def _jackknife(results: Scores, statistic: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """`statistic` gets one yardstick's `mean_biopsies`, `mean_delay` and `percent_late` of each policy."""
    # Version 1 of a study's results has the first yardstick alone, and no share of late detections.
    defaults = {"yardstick": "everyone", "counted": 1.0, "late": np.nan}
    index = ["yardstick", "policy", "setting"]
    scores = [
        pd.DataFrame([defaults | row for row in result["scores"]]).set_index(index) for result in results
    ]
    total, count = sum(scores[1:], scores[0]), len(scores)

    def of(sums: pd.DataFrame) -> pd.DataFrame:
        means = {
            "mean_biopsies": sums.biopsies / sums.counted,
            "mean_delay": sums.delay / sums.risk,
            "percent_late": 100 * sums.late / sums.risk,
        }
        if "predicted_delay" in sums:
            means["predicted_delay"] = sums.predicted_delay / sums.predicted_risk
        by_yardstick = pd.DataFrame(means).groupby("yardstick", sort=False)
        return pd.concat(
            {name: statistic(rows.droplevel(0)) for name, rows in by_yardstick}, names=["yardstick"]
        )

    table = of(total)
    errors = table * np.nan
    if count > 1:
        errors[:] = np.std([of(total - one) for one in scores], axis=0) * np.sqrt(count - 1)
    paired = {
        name: part[column] for column in table for name, part in ((column, table), (f"{column}_mcse", errors))
    }
    return pd.DataFrame(paired).assign(replicates=count).reset_index()


def _at_delay(means: pd.DataFrame, policy: str, delay: Any, column: str = "mean_biopsies") -> Any:
    """Between a policy's settings. NaN outside their range."""
    curve = means[means.index.get_level_values("policy") == policy].sort_values("mean_delay")
    if policy == "best_fixed":  # a protocol is a fixed schedule too, and may be the best between two prices
        protocols = means[means.index.get_level_values("setting") == "fixed"]
        between = _along(curve, protocols.mean_delay, "mean_biopsies")
        curve = pd.concat([curve, protocols[protocols.mean_biopsies < between]]).sort_values("mean_delay")
    return _along(curve, delay, column)


def _along(curve: pd.DataFrame, delay: Any, column: str) -> Any:
    """By the logarithms of the delay and of the biopsies, in which the frontier is nearly straight."""
    forth, back = (np.log, np.exp) if column == "mean_biopsies" else (np.asarray, np.asarray)
    return back(
        np.interp(np.log(delay), np.log(curve.mean_delay), forth(curve[column]), left=np.nan, right=np.nan)
    )


def frontier_table(results: Scores, at_delay_of: tuple[str, str] | None = None) -> pd.DataFrame:
    """Each policy's means, and the percentage of biopsies saved on the best fixed schedule of equal delay.

    With `at_delay_of`, each policy that has a price gets one more row, read at that policy's delay.
    """

    def measures(means: pd.DataFrame) -> pd.DataFrame:
        if at_delay_of:
            delay, policies = means.mean_delay.to_dict()[at_delay_of], means.index.get_level_values("policy")
            rows = {}
            for policy in policies[policies.duplicated()].unique():
                read = {name: float(_at_delay(means, policy, delay, name)) for name in means}
                rows[policy, f"at the delay of {at_delay_of[0]}"] = read | {"mean_delay": delay}
            means = pd.concat([means, pd.DataFrame(rows).T.rename_axis(means.index.names)])
        # With dropout, a schedule of the last test alone has almost none, and its logarithm misleads.
        usable = means[means.mean_biopsies > means.mean_biopsies.max() / 40]
        fixed = _at_delay(usable, "best_fixed", means.mean_delay.to_numpy())
        return means.assign(percent_saved=100 * (1 - means.mean_biopsies / fixed))

    table = _jackknife(results, measures)
    return table[sorted(table, key=lambda name: name.startswith("predicted"))]


def equal_delay_table(
    results: Scores, pairs: Sequence[tuple[str, str]], delay: float | tuple[str, str] = PAPER_POLICY
) -> pd.DataFrame:
    """For each (policy, comparator): their biopsies at one mean delay.

    If either has only one setting, that is its own delay. Otherwise it is `delay`, or that policy's.
    """

    def measures(means: pd.DataFrame) -> pd.DataFrame:
        policies, rows = means.index.get_level_values("policy"), []
        for pair in pairs:
            single = [
                means.mean_delay[policies == policy].item() for policy in pair if sum(policies == policy) == 1
            ]
            at = single[0] if single else means.mean_delay.to_dict().get(delay, delay)
            (ours, theirs), late = (
                [float(_at_delay(means, policy, at, name)) for policy in pair]
                for name in ("mean_biopsies", "percent_late")
            )
            rows.append([at, ours, theirs, 100 * (1 - ours / theirs), *late])
        columns = [
            "delay",
            "biopsies",
            "comparator_biopsies",
            "percent_saved",
            "percent_late",
            "comparator_percent_late",
        ]
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["policy", "comparator"]), columns)

    return _jackknife(results, measures)
