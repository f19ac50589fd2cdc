"""A validation's tables, each estimate with an interval from the same resamples."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from icjm_utils.validation.accuracy import DECISION_THRESHOLDS, MEASURES, ODDS, SCORES, Scorer
from icjm_utils.validation.outcomes import InWindow, Weights

RESAMPLES = 500
WEIGHTS_AT_ONCE = 500_000
LEAST_SQUARES = "The calibration intercept and slope are by least squares on the complementary log-log scale."


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well forecasts did, from `validate` or `cross_validate`. docs/validation.md has the measures.

    Each table has the column `landmark`, and with `by` also `group`. `lower` and `upper` are 95% limits.

    Attributes
    ----------
    accuracy : DataFrame
        The `estimate` of each `measure`: auc, brier, log_score, observed_expected, scaled_brier,
        calibration_intercept and calibration_slope. The last two are by least squares, as its
        ``attrs["note"]`` says.
    comparators : DataFrame
        The first three for each simpler `comparator`, with the model's `difference` from it.
    calibration : DataFrame
        The mean `predicted` risk and the `observed` share of cases, in fifths of the forecasts. Equal
        forecasts stay together, so there may be fewer groups.
    landmarks : DataFrame
        The patients `followed`, those `at_risk`, the `cases`, and the share of cases `filled_in` by the
        weights. With `by`, `too_few` marks a group with too few cases, non-cases or years of follow-up
        to be scored, and `reason` says which.
    forecasts : DataFrame
        Each `patient_id`'s `risk`, with his weights `at_risk` and `case`.
    window : float
        The years that each forecast covers.
    label : str
        The origin of the forecasts and of the cohort.
    converged : bool
        Whether every fit behind the result has converged.
    net_benefit : DataFrame
        For each `threshold` from 0.01 to 0.99 and each `strategy` (model, all, none), the `estimate`.
    tests_avoided : DataFrame
        The same in tests. For each `threshold` and `comparator` (all, or a simpler forecast), the `estimate`
        of how many fewer tests the model needs for each hundred patients, net of the cases that it misses.
    calibration_curve : DataFrame
        A smooth curve of the `observed` share of cases against the `predicted` risk.
    """

    accuracy: pd.DataFrame
    comparators: pd.DataFrame
    calibration: pd.DataFrame
    landmarks: pd.DataFrame
    forecasts: pd.DataFrame
    window: float
    label: str
    converged: bool
    net_benefit: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests_avoided: pd.DataFrame = field(default_factory=pd.DataFrame)
    calibration_curve: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        shares = dict.fromkeys(f"{share:.0%}" for share in self.landmarks.filled_in.agg(["min", "max"]))
        return (
            f"Forecasts over {self.window:g} years ({self.label})\n"
            f"{self.accuracy.to_string(index=False, float_format='{:.3f}'.format)}\n"
            f"{LEAST_SQUARES}\n"
            f"The weights supply {' to '.join(shares)} of the cases, whose records leave them open."
        )


def _resampled(
    scorers: dict[str, Scorer], outcomes: InWindow, rng: np.random.Generator
) -> dict[str, dict[str, np.ndarray]]:
    """Each scorer's sums. Row 0 is the cohort itself, and the others are Bayesian bootstraps of it."""
    own, n = outcomes.weights(), len(scorers["model"].risk)
    parts = {
        name: [scorer.sums(Weights(own.at_risk[None], own.case[None]))] for name, scorer in scorers.items()
    }
    for batch in np.array_split(range(RESAMPLES), min(1 + RESAMPLES * n // WEIGHTS_AT_ONCE, RESAMPLES)):
        weights = outcomes.resample(rng.exponential(size=(len(batch), n)), rng)
        for name, scorer in scorers.items():
            parts[name].append(scorer.sums(weights))
    return {
        name: {what: np.concatenate([part[what] for part in own]) for what in own[0]}
        for name, own in parts.items()
    }


def _with_limits(values: np.ndarray, estimate: str = "estimate", **labels: object) -> pd.DataFrame:
    """A row for each column of `values`, whose first row is the estimate."""
    lower, upper = (
        pd.DataFrame(values[1:]).replace([np.inf, -np.inf], np.nan).quantile([0.025, 0.975]).to_numpy()
    )
    return pd.DataFrame(labels | {estimate: values[0], "lower": lower, "upper": upper})


def scored(
    risks: dict[str, np.ndarray], outcomes: InWindow, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The tables of estimates, for the `risks` of the "model" and of any comparators."""
    scorers = {name: Scorer(risk) for name, risk in risks.items()}
    others = _resampled(scorers, outcomes, rng)
    model = others.pop("model")
    model |= scorers["model"].calibration(model)

    def measures(sums: dict[str, np.ndarray], names: tuple[str, ...]) -> np.ndarray:
        return np.column_stack([sums[name] for name in names])

    comparators, compared = [], SCORES[:3]  # a regression on these outcomes is calibrated by construction
    for name, sums in others.items():
        table = _with_limits(measures(sums, compared), comparator=name, measure=compared)
        difference = _with_limits(measures(model, compared) - measures(sums, compared))
        table[["difference", "difference_lower", "difference_upper"]] = difference
        comparators.append(table)
    none = pd.DataFrame(columns=["comparator", "measure", "estimate", "lower", "upper"])
    benefit = model["net_benefit"]
    strategies = {"model": benefit, "all": model["net_benefit_of_all"], "none": 0 * benefit}
    rivals = {"all": strategies["all"]} | {name: sums["net_benefit"] for name, sums in others.items()}
    return {
        "accuracy": _with_limits(measures(model, MEASURES), measure=MEASURES),
        "comparators": pd.concat(comparators or [none]),
        "calibration": _with_limits(model["observed"], "observed", predicted=model["predicted"][0]),
        "calibration_curve": _with_limits(
            model["curve"], "observed", predicted=scorers["model"].curve_points
        ),
        "net_benefit": pd.concat(
            _with_limits(values, threshold=DECISION_THRESHOLDS, strategy=name)
            for name, values in strategies.items()
        ),
        "tests_avoided": pd.concat(
            _with_limits(100 * (benefit - values) / ODDS, threshold=DECISION_THRESHOLDS, comparator=name)
            for name, values in rivals.items()
        ),
    }
