"""The measures of a validation, and the tables that hold them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import rankdata

from icjm_utils.model.basis import natural_spline
from icjm_utils.validation.weights import InWindow, Weights, cloglog

SCORES = ("auc", "brier", "log_score", "observed_expected", "scaled_brier")
MEASURES = (*SCORES, "calibration_intercept", "calibration_slope")
DECISION_THRESHOLDS = np.arange(1, 100) / 100
ODDS = DECISION_THRESHOLDS / (1 - DECISION_THRESHOLDS)
GROUPS = 5
BINS = 400  # on the scale of the regressions: so narrow that taking a bin's forecasts as equal moves nothing
CURVE_POINTS = 50
RESAMPLES = 500
WEIGHTS_AT_ONCE = 500_000
LEAST_SQUARES = "The calibration intercept and slope are by least squares on the complementary log-log scale."


def _inverse_cloglog(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The risk, and its slope."""
    hazard = np.exp(linear.clip(max=30))
    risk = -np.expm1(-hazard)
    return risk, hazard * (1 - risk)


def _groups(group: np.ndarray, count: int = 0) -> sparse.csr_array:
    """Weights times this matrix are their sums within each group of patients. Groups count from 0."""
    shape = len(group), max(count, group.max() + 1)
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape)


def _least_squares(columns: np.ndarray, offset: np.ndarray, bins: Weights) -> np.ndarray:
    """Of case on inverse-cloglog(offset + columns @ b), by damped Gauss-Newton steps. Shape (R, columns)."""

    def at(b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fitted risks, their slopes, and the sum of squares but for a constant."""
        fitted, slope = _inverse_cloglog(offset + b @ columns.T)
        squares = np.sum(fitted * (bins.at_risk * fitted - 2 * bins.case), axis=-1, keepdims=True)
        return fitted, slope, squares

    b, reach = np.zeros((len(bins.case), columns.shape[1])), np.ones((len(bins.case), 1))
    products = columns[:, :, None] * columns[:, None, :]
    fitted, slope, squares = now = at(b)
    for _ in range(60):
        curvature = np.tensordot(bins.at_risk * slope**2, products, 1) + 1e-10 * np.eye(b.shape[1])
        score = (slope * (bins.case - bins.at_risk * fitted)) @ columns
        step = np.linalg.solve(curvature, score[..., None])[..., 0]
        step *= reach / np.abs(step).max(axis=1, keepdims=True).clip(1)
        tried = at(b + step)
        better = tried[-1] <= squares
        for kept, new in zip(now, tried, strict=True):
            np.copyto(kept, new, where=better)
        b, reach = np.where(better, b + step, b), np.where(better, 1, reach / 4)
        if np.abs(step).max() < 1e-4:
            break
    return b


class Scorer:
    """One set of forecasts, grouped once, so that each score takes time in proportion to their number."""

    def __init__(self, risk: np.ndarray) -> None:
        self.risk = risk
        self._by_rank = _groups(np.unique(risk, return_inverse=True)[1])
        self._by_threshold = _groups(np.searchsorted(DECISION_THRESHOLDS, risk), len(DECISION_THRESHOLDS) + 1)
        fifth = (rankdata(risk) - 1) * min(GROUPS, len(risk)) // len(risk)  # equal forecasts stay together
        self._by_fifth = _groups(np.unique(fifth, return_inverse=True)[1])
        linear = cloglog(risk)
        steps = np.floor((linear - linear.min()) * BINS / (np.ptp(linear) or 1))
        bins = np.unique(steps, return_inverse=True)[1]
        self._by_bin, self._linear = _groups(bins), np.bincount(bins, linear) / np.bincount(bins)

    def _auc(self, case: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Ties count half, and nobody is paired with himself."""
        cases = case @ self._by_rank
        others = other @ self._by_rank
        own = np.vecdot(case, other)
        pairs = case.sum(axis=-1) * other.sum(axis=-1) - own
        concordant = np.vecdot(cases, others.cumsum(axis=-1) - others / 2) - own / 2
        return np.where(pairs > 1e-12, concordant / pairs, np.nan)

    @np.errstate(invalid="ignore", divide="ignore")  # a resample may have nobody at risk, or no case
    def sums(self, weights: Weights) -> dict[str, np.ndarray]:
        """The `SCORES`, the net benefit, and what `calibration` needs. A competing event makes a non-case."""
        case, other, risk = weights.case, weights.at_risk - weights.case, self.risk
        total, safe = weights.at_risk.sum(axis=-1), risk.clip(1e-12, 1 - 1e-12)
        share, brier = case.sum(axis=-1) / total, (case @ (1 - risk) ** 2 + other @ risk**2) / total
        # Column 0 is everyone, and the others are those whose forecast is above each threshold.
        by_threshold = np.array([case @ self._by_threshold, other @ self._by_threshold])
        true, false = by_threshold[..., ::-1].cumsum(axis=-1)[..., ::-1]
        in_fifths = weights.at_risk @ self._by_fifth
        return {
            "auc": self._auc(case, other),
            "brier": brier,
            "log_score": -(case @ np.log(safe) + other @ np.log1p(-safe)) / total,
            "observed_expected": case.sum(axis=-1) / (weights.at_risk @ risk),
            "scaled_brier": 1 - brier / (share * (1 - share)),
            "net_benefit": (true[..., 1:] - false[..., 1:] * ODDS) / total[..., None],
            "net_benefit_of_all": (true[..., :1] - false[..., :1] * ODDS) / total[..., None],
            "predicted": (weights.at_risk * risk) @ self._by_fifth / in_fifths,
            "observed": case @ self._by_fifth / in_fifths,
            "at_risk_by_bin": weights.at_risk @ self._by_bin,
            "case_by_bin": case @ self._by_bin,
        }

    @cached_property
    def curve_points(self) -> np.ndarray:
        return np.linspace(np.quantile(self.risk, 0.01), np.quantile(self.risk, 0.99), CURVE_POINTS)

    def calibration(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The intercept, the slope, and a smooth curve: the same regression on a natural spline of 3 df."""
        bins, linear = Weights(sums["at_risk_by_bin"], sums["case_by_bin"]), self._linear
        knots = tuple(np.unique(np.quantile(cloglog(self.risk), [0.05, 0.35, 0.65, 0.95])).tolist())

        def smooth(linear: np.ndarray) -> np.ndarray:
            terms = natural_spline(linear, knots) if len(knots) > 1 else np.zeros((len(linear), 0))
            return np.column_stack([np.ones(len(linear)), terms])

        line = np.column_stack([np.ones(len(linear)), linear - linear.mean()])
        points = cloglog(self.curve_points)
        slope = 1 + _least_squares(line, linear, bins)[:, 1]
        curve, _ = _inverse_cloglog(points + _least_squares(smooth(linear), linear, bins) @ smooth(points).T)
        return {
            "calibration_intercept": _least_squares(line[:, :1], linear, bins)[:, 0],
            "calibration_slope": slope if len(linear) > 1 else slope * np.nan,
            "curve": curve,
        }

    def accuracy(self, weights: Weights) -> dict[str, float]:
        """The `MEASURES` for one set of weights, of shape (n,)."""
        sums = self.sums(Weights(weights.at_risk[None], weights.case[None]))
        found = sums | self.calibration(sums)
        return {name: found[name].item() for name in MEASURES}


def regression_risk(columns: np.ndarray, weights: Weights) -> np.ndarray:
    """A logistic regression of these very outcomes on the columns, which flatters them slightly."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    design = np.column_stack([np.ones(len(columns)), (columns - columns.mean(axis=0)) / columns.std(axis=0)])

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        linear = design @ beta  # a weak ridge keeps it finite where the outcomes are separated
        value = weights.at_risk @ np.logaddexp(0, linear) - weights.case @ linear + beta @ beta / 200
        return value, design.T @ (weights.at_risk * expit(linear) - weights.case) + beta / 100

    beta = minimize(loss, np.zeros(design.shape[1]), jac=True).x
    return expit((design * beta).sum(axis=1))  # unlike a matrix product, this keeps equal rows tied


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
    net_benefit: pd.DataFrame
    tests_avoided: pd.DataFrame
    calibration_curve: pd.DataFrame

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
    itself = Weights(own.at_risk[None], own.case[None])
    parts = {name: [scorer.sums(itself)] for name, scorer in scorers.items()}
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
    resamples = pd.DataFrame(values[1:]).replace([np.inf, -np.inf], np.nan)
    lower, upper = resamples.quantile([0.025, 0.975]).to_numpy()
    return pd.DataFrame(labels | {estimate: values[0], "lower": lower, "upper": upper})


def scored(
    risks: dict[str, np.ndarray], outcomes: InWindow, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """The tables of estimates, for the `risks` of the "model" and of any comparators."""
    scorers = {name: Scorer(risk) for name, risk in risks.items()}
    others = _resampled(scorers, outcomes, rng)
    model, scorer = others.pop("model"), scorers["model"]
    model |= scorer.calibration(model)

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
    by_threshold = partial(_with_limits, threshold=DECISION_THRESHOLDS)
    avoided = {name: 100 * (benefit - values) / ODDS for name, values in rivals.items()}
    return {
        "accuracy": _with_limits(measures(model, MEASURES), measure=MEASURES),
        "comparators": pd.concat(comparators or [none]),
        "calibration": _with_limits(model["observed"], "observed", predicted=model["predicted"][0]),
        "calibration_curve": _with_limits(model["curve"], "observed", predicted=scorer.curve_points),
        "net_benefit": pd.concat(by_threshold(values, strategy=name) for name, values in strategies.items()),
        "tests_avoided": pd.concat(by_threshold(values, comparator=name) for name, values in avoided.items()),
    }
