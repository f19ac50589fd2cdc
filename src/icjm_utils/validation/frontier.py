"""The comparison of policies as tables. Errors jackknife the batches of patients, which keeps the pairing."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from icjm_utils.validation.policies import PAPER_SETTING, PROTOCOL_SETTING

PAPER_POLICY = ("threshold", PAPER_SETTING)
INDEX = ["yardstick", "policy", "setting"]
READ_AT = "at the delay of"  # begins the setting of a row that is interpolated between two prices
ON_LOG_SCALE = ("mean_biopsies", "delay_price")  # each is nearly linear in the logarithm of the delay
# With dropout, a schedule of the last test alone has almost no tests, and that logarithm would bend the
# frontier. So a fixed schedule with under this share of the most tests is not compared with.
FEWEST_TESTS = 1 / 40
# The earliest study results have the first yardstick alone, and no share of late detections.
DEFAULTS = {"yardstick": "everyone", "counted": 1.0, "late": np.nan, "times": None, "batches": 1}

type Scores = Sequence[Mapping[str, Any]]  # each has the `scores` of one batch or replicate
type Statistic = Callable[[pd.DataFrame], pd.DataFrame]  # of one yardstick's means, by policy and setting


def _scores(result: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame([DEFAULTS | row for row in result["scores"]]).set_index(INDEX)


def _of_sums(sums: pd.DataFrame, statistic: Statistic) -> pd.DataFrame:
    means = {
        "mean_biopsies": sums.biopsies / sums.counted,
        "mean_delay": sums.delay / sums.risk,
        "percent_late": 100 * sums.late / sums.risk,
    }
    if "predicted_delay" in sums:
        means["predicted_delay"] = sums.predicted_delay / sums.predicted_risk
    if "delay_price" in sums:
        means["delay_price"] = sums.delay_price / sums.batches
    by_yardstick = pd.DataFrame(means).groupby("yardstick", sort=False)
    return pd.concat({name: statistic(rows.droplevel(0)) for name, rows in by_yardstick}, names=["yardstick"])


def _with_errors(table: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    order = [name + suffix for name in table for suffix in ("", "_mcse")]
    return table.join(errors.add_suffix("_mcse"))[order]


def _pooled(results: Scores, statistic: Statistic) -> pd.DataFrame:
    """For batches of patients who had the same planner."""
    sums = [_scores(result).drop(columns="times") for result in results]
    total = sum(sums[1:], sums[0])
    table = _of_sums(total, statistic)
    errors = table * np.nan
    if len(sums) > 1:
        without_each = [_of_sums(total - one, statistic) for one in sums]
        errors[:] = np.std(without_each, axis=0) * np.sqrt(len(sums) - 1)
    return _with_errors(table, errors).assign(replicates=len(sums)).reset_index()


def _within_each(results: Scores, statistic: Statistic) -> pd.DataFrame:
    """For replicates with fits of their own. Their delays differ, so pooling would mislead."""
    each = pd.concat(_of_sums(_scores(result), statistic) for result in results)
    rows = each.groupby(each.index.names, sort=False)
    return _with_errors(rows.mean(), rows.sem()).assign(replicates=rows.percent_saved.count()).reset_index()


def _along(curve: pd.DataFrame, delay: Any, column: str) -> Any:
    """Interpolated by the logarithm of the delay. NaN outside the curve."""
    at = partial(np.interp, np.log(delay), np.log(curve.mean_delay), left=np.nan, right=np.nan)
    return np.exp(at(np.log(curve[column]))) if column in ON_LOG_SCALE else at(curve[column])


def _at_delay(means: pd.DataFrame, policy: str, delay: Any) -> dict[Any, Any]:
    """Each column, between a policy's settings."""
    curve = priced = means.xs(policy, level="policy", drop_level=False).sort_values("mean_delay")
    if policy == "best_fixed":
        # A protocol is a fixed schedule too, and may be the best between two prices.
        protocols = means[means.index.get_level_values("setting") == PROTOCOL_SETTING]
        between = _along(curve, protocols.mean_delay, "mean_biopsies")
        curve = pd.concat([curve, protocols[protocols.mean_biopsies < between]]).sort_values("mean_delay")
    return {name: _along(priced if name == "delay_price" else curve, delay, name) for name in means}


def _with_savings(means: pd.DataFrame, at_delay_of: tuple[str, str] | None) -> pd.DataFrame:
    if at_delay_of:
        delay, policies = means.mean_delay[at_delay_of], means.index.get_level_values("policy")
        rows = {}
        for policy in policies[policies.duplicated()].unique():
            read = _at_delay(means, policy, delay)
            rows[policy, f"{READ_AT} {at_delay_of[0]}"] = read | {"mean_delay": delay}
        means = pd.concat([means, pd.DataFrame(rows).T.rename_axis(means.index.names)])
    usable = means[means.mean_biopsies > FEWEST_TESTS * means.mean_biopsies.max()]
    fixed = _at_delay(usable, "best_fixed", means.mean_delay.to_numpy())["mean_biopsies"]
    return means.assign(percent_saved=100 * (1 - means.mean_biopsies / fixed))


def frontier_table(results: Scores, at_delay_of: tuple[str, str] | None = None) -> pd.DataFrame:
    """Each policy's means, and the percentage of biopsies saved on the best fixed schedule of equal delay.

    With `at_delay_of`, each policy that has a price gets one more row, read at that policy's delay. A fixed
    schedule has its `times`: the commonest, if the replicates differ.
    """
    table = _pooled(results, partial(_with_savings, at_delay_of=at_delay_of))
    times = pd.concat(_scores(result).times for result in results).dropna().map(tuple)
    commonest = times.groupby(INDEX).agg(lambda schedules: schedules.value_counts().index[0])
    return table.join(commonest, on=INDEX)


def _at_equal_delay(
    means: pd.DataFrame, pairs: Sequence[tuple[str, str]], delay: float | tuple[str, str]
) -> pd.DataFrame:
    policies, rows = means.index.get_level_values("policy"), []
    for policy, comparator in pairs:
        single = [name for name in (policy, comparator) if sum(policies == name) == 1]
        at = means.mean_delay[single[0]].item() if single else means.mean_delay.to_dict().get(delay, delay)
        row = {"delay": at}
        for prefix, name in (("", policy), ("comparator_", comparator)):
            read = _at_delay(means, name, at)
            row[f"{prefix}biopsies"] = float(read["mean_biopsies"])
            row[f"{prefix}percent_late"] = float(read["percent_late"])
        rows.append(row | {"percent_saved": 100 * (1 - row["biopsies"] / row["comparator_biopsies"])})
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["policy", "comparator"]))


def equal_delay_table(
    results: Scores,
    pairs: Sequence[tuple[str, str]],
    delay: float | tuple[str, str] = PAPER_POLICY,
    *,
    within_each: bool = False,
) -> pd.DataFrame:
    """For each (policy, comparator): their biopsies at one mean delay, pooled or `within_each` replicate.

    If either has only one setting, that is its own delay. Otherwise it is `delay`, or that policy's.
    """
    summarised = _within_each if within_each else _pooled
    return summarised(results, partial(_at_equal_delay, pairs=pairs, delay=delay))
