"""Policies replayed on a cohort's own recorded tests, beside what a centre could do without a joint model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.records import Records, observed_from
from icjm_utils.cohort.times import SAME_TIME, calendar_slack, checked_time
from icjm_utils.errors import InputError, Problems, counted
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.fit.on_cohort import applied
from icjm_utils.model.checks import check_for_fitting, check_outcomes
from icjm_utils.model.covariates import padding
from icjm_utils.model.data import Histories, histories_of, scans_of
from icjm_utils.model.data_warnings import warn_if_far_outside, warn_if_unobserved
from icjm_utils.model.spec import Spec, SpecLike, load_spec
from icjm_utils.policies.following import Known, Occasions, Policy, follow, seen_at
from icjm_utils.policies.scoring import PAPER_RULE
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.runs import Seed, generator
from icjm_utils.schedule.search import Rule
from icjm_utils.validation.request import require_sampling_options
from icjm_utils.validation.result import RESAMPLES
from icjm_utils.validation.validate import FEWEST, SOME_FIT_FAILED, in_folds

CASES_IN_A_PERIOD = 15
RIDGE = 0.01  # keeps a regression finite where the outcomes are separated
REPLAY_DRAWS, REPLAY_PARTICLES = 16, 1024
VISITS_AHEAD = 10
RISKS = (0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7)
GAPS = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6])  # in units of the usual gap between tests
DELAY_WEIGHTS = (0.25, 1, 4, 16, 64, 256)


def after_gap(years: float, known: Known) -> np.ndarray:
    return known.now - known.last_negative >= years - calendar_slack(years)


def at_times(times: np.ndarray, known: Known) -> np.ndarray:
    """A fixed schedule: a test at the first visit from each of its times on."""
    before, by_now = np.searchsorted(times, np.array([known.last_negative, known.now]) + SAME_TIME)
    return by_now > before


def at_risk(threshold: float, known: Known) -> np.ndarray:
    """A test once the risk of an unfound event reaches the threshold."""
    return known.curve.risk[:, 1] >= threshold


def _expected_cases(start: np.ndarray, stop: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Each test's chance of being positive, from its span and the rate in its period of follow-up.

    A schedule that is tuned on the results themselves follows their noise, and does worse on new patients.
    """
    shares = np.linspace(0, 1, positive.sum() // CASES_IN_A_PERIOD + 1)[1:-1]
    period = np.searchsorted(np.quantile(stop[positive], shares), stop) if len(shares) else 0 * positive
    years = np.bincount(period, stop - start)
    return (stop - start) * np.bincount(period, positive)[period] / years[period]


def best_fixed(occasions: Occasions, candidates: np.ndarray, price: float) -> np.ndarray:
    """The schedule, among the `candidates` times, with the least tests less `price` times the cases it finds.

    A recorded test is done if a scheduled time lies between it and the recorded one before. So a time that
    follows another adds the tests whose spans hold it and began since, and the best schedule that ends at a
    time is the best that ends at an earlier one, plus that.
    """
    patient, visit = np.nonzero(occasions.attended & ~occasions.certain)
    spans = np.array([occasions.times[patient, visit - 1], occasions.times[patient, visit]])
    first, beyond = np.searchsorted(candidates, spans + SAME_TIME)
    cost = 1 - price * _expected_cases(spans[0], spans[1], occasions.positive[patient, visit])
    best: list[tuple[float, list[float]]] = [(0.0, [])]  # with no time, and then ending at each candidate
    for place, time in enumerate(candidates):
        holds = (first <= place) & (place < beyond)
        added = np.bincount(first[holds], cost[holds], place + 1)[::-1].cumsum()[::-1]
        options = [(so_far + more, [*times, time]) for (so_far, times), more in zip(best, added, strict=True)]
        best.append(min(options))
    return np.array(min(best)[1])


def _latest(histories: Histories) -> np.ndarray:
    return np.column_stack([data.latest for data in histories.markers])


@dataclass(frozen=True)
class LatestValues:
    """A hazard that is log-linear in each marker's latest value. A missing one stands at the mean."""

    centre: np.ndarray
    slopes: np.ndarray
    intercept: float

    @classmethod
    def fitted(cls, histories: Histories, occasions: Occasions) -> Self:
        """By the likelihood of each test's result, given the years since the test before."""
        rows, visits = [], np.arange(occasions.times.shape[1])
        for visit in visits[1:]:
            who = np.flatnonzero(occasions.attended[:, visit] & ~occasions.certain[:, visit])
            times = occasions.times[who]
            known = seen_at(histories.select(who), times, np.tile(visits < visit, (len(who), 1)), visit)
            gap = times[:, visit] - times[:, visit - 1]
            rows.append(np.column_stack([occasions.positive[who, visit], gap, _latest(known)]))
        table = np.vstack(rows)
        positive, gap, values = table[:, 0] == 1, table[:, 1], np.ma.masked_invalid(table[:, 2:])
        centre, spread = values.mean(axis=0).filled(0), values.std(axis=0).filled(1).clip(1e-9)
        columns = np.column_stack([np.ones(len(gap)), (values.filled(centre) - centre) / spread])

        def loss(beta: np.ndarray) -> float:
            hazard = gap * np.exp((columns @ beta).clip(-30, 30))
            return hazard[~positive].sum() - np.log(-np.expm1(-hazard[positive])).sum() + RIDGE * beta @ beta

        beta = minimize(loss, np.r_[np.log(max(positive.sum(), 1) / gap.sum()), 0 * centre]).x
        return cls(centre, beta[1:] / spread, beta[0])

    def due(self, threshold: float, known: Known) -> np.ndarray:
        """A test once that hazard, over the years since the last test, gives this risk."""
        linear = self.intercept + np.nan_to_num(_latest(known.outlooks.histories) - self.centre) @ self.slopes
        hazard = np.exp(linear.clip(max=30))[known.rows]
        return -np.expm1(-hazard * (known.now - known.last_negative)) >= threshold


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _recorded_tests(records: Records, spec: Spec, ahead: np.ndarray) -> Occasions:
    """Tests at one time count as one. Those from before a patient joined were not the centre's to skip."""
    assert records.tests
    tests, n = records.tests, len(records.ids)
    kind = [spec.kind_names.index(name) for name in tests.kind] if spec.kinds else 0
    rows = pd.DataFrame({"owner": tests.owner, "time": tests.time, "positive": tests.positive, "kind": kind})
    entry = pd.DataFrame({"owner": range(n), "time": 0.0, "positive": False, "kind": 0})
    rows = pd.concat([entry, rows]).sort_values(list(rows)).drop_duplicates(["owner", "time"], keep="last")
    attended = padding(rows.owner.to_numpy(), n)
    times = np.full(attended.shape, np.inf)
    positive = np.zeros_like(attended)
    kinds = np.zeros(attended.shape, int)
    times[attended], positive[attended], kinds[attended] = rows.time, rows.positive, rows.kind
    certain = times <= observed_from(records)[:, None] + SAME_TIME
    commonest = int(np.bincount(kinds[attended & ~certain], minlength=1).argmax())
    return Occasions(times, attended, certain, positive, kinds, commonest, ahead, scans_of(records))


def tuned_policies(
    everyone: Occasions, usual_gap: float, histories: Histories, training: Occasions
) -> dict[tuple[str, float], Policy]:
    """Their settings suit the whole cohort's gaps and rate of cases. Two are tuned on the `training` ones."""
    optional = everyone.attended & ~everyone.certain
    tests_a_case = optional.sum() / np.sum(everyone.positive & optional)
    worth = _rounded(tests_a_case * np.geomspace(1 / 4, 8, 21))
    # Under a constant hazard h, the price 2 / (h g^2) makes g the best gap.
    delay_prices = _rounded(2 * tests_a_case * usual_gap / (usual_gap * np.geomspace(12, 0.5, 12)) ** 2)
    last = everyone.times[optional].max()
    step = max(usual_gap / 2, last / 100)
    times, regression = np.arange(step / 2, last, step), LatestValues.fitted(histories, training)
    return {
        ("recorded", 0.0): partial(after_gap, 0),
        **{("gap", gap): partial(after_gap, gap) for gap in _rounded(usual_gap * GAPS)},
        **{("best_fixed", cases): partial(at_times, best_fixed(training, times, cases)) for cases in worth},
        **{("latest", risk): partial(regression.due, risk) for risk in RISKS},
        **{("risk", risk): partial(at_risk, risk) for risk in RISKS},
        **{("threshold", b): replace(PAPER_RULE, weights=(1, b)) for b in DELAY_WEIGHTS},
        **{("cost", price): Rule("cost", delay_price=price) for price in delay_prices},
    }


@dataclass(frozen=True)
class Replay:
    """What each policy did with each scored patient's tests."""

    policies: pd.DataFrame  # `policy` and `setting`
    ids: np.ndarray
    occasions: Occasions
    done: np.ndarray  # (policies, n, visits)
    label: str


def _usual_gap(records: Records) -> float:
    if (tests := records.tests) is None:
        raise InputError(
            "The cohort has no table of tests, so there is nothing to replay. Add one, with the patient_id, "
            "time and result of every test. compare_policies needs none, as it simulates patients."
        )
    if (cases := int(np.sum(tests.positive & (tests.time > 0)))) < FEWEST:
        raise InputError(
            f"The cohort has too few cases to replay: its tests found {counted(cases, 'case')} after entry, "
            f"and {FEWEST} are needed. Add patients, or use compare_policies, which simulates them."
        )
    gaps = np.where(np.diff(tests.owner, prepend=-1) > 0, tests.time, np.diff(tests.time, prepend=0))
    return float(f"{np.median(gaps[gaps > SAME_TIME]):.2g}")


def replay(
    model: Fit | SpecLike,
    cohort: Cohort,
    rng: np.random.Generator,
    folds: int,
    sampling: dict[str, Any],
    years_ahead: float | None = None,
    followed: Cohort | None = None,
) -> Replay:
    """The policies learn from `cohort`. They are replayed on it, or on `followed`: other records of it."""
    records = records_of(cohort)
    gap, spec = _usual_gap(records), model.spec if isinstance(model, Fit) else load_spec(model)
    years = VISITS_AHEAD * gap if years_ahead is None else checked_time("years_ahead", years_ahead, gap)
    ahead = np.linspace(0, years, min(round(years / gap), 2 * VISITS_AHEAD) + 1)
    Problems.raise_from(check_outcomes if isinstance(model, Fit) else check_for_fitting, spec, records)
    order = records.by_their_data()
    records = records.take(order)
    label = f"{cohort.label}, {folds}-fold cross-validation"
    if isinstance(model, Fit):
        design, label = draws_of(model).design, f"{model.label}; replayed on {cohort.label}"
        warn_if_unsound(model)
        warn_if_far_outside(design, applied(draws_of(model), cohort, outcomes=False)[1])
        warn_if_unobserved(design, 0, cohort.patients.last_negative.quantile(0.95))
    replayed = records_of(followed or cohort).take(order)
    recorded, occasions = _recorded_tests(records, spec, ahead), _recorded_tests(replayed, spec, ahead)
    parts, scored, converged = [], list[int](), True
    given = model if isinstance(model, Fit) else spec
    for fit, others, held in in_folds(given, records, folds, rng, sampling):
        draws = draws_of(fit).thin(REPLAY_DRAWS).with_gaps(records.patients.values)
        converged = converged and (fit is model or fit.converged)
        training = histories_of(draws.design, records.take(others))
        histories = histories_of(draws.design, replayed.take(held))
        policies = tuned_policies(recorded, gap, training, recorded.select(others))
        forecaster = Forecaster.sharing(draws, REPLAY_PARTICLES, rng)
        parts.append(follow(forecaster, histories, occasions.select(held), list(policies.values())))
        scored.extend(held)
    names = pd.DataFrame(list(policies), columns=["policy", "setting"])
    label += "" if converged else SOME_FIT_FAILED
    return Replay(names, records.ids[scored], occasions.select(scored), np.concatenate(parts, axis=1), label)


def _measures(policy: pd.Series, tests: np.ndarray, late: np.ndarray) -> dict[str, np.ndarray]:
    """From each policy's mean tests and share of cases found late. Two fixed schedules can be mixed."""
    rivals = []
    for family in ("gap", "best_fixed"):
        own = np.flatnonzero(policy.isin([family, "recorded"]))
        own = own[np.argsort(tests[own])]
        rivals.append(np.interp(tests, np.r_[0, tests[own]], np.r_[1, late[own]]))
    gained = np.minimum(*rivals) - late
    return {"mean_tests": tests, "percent_late": 100 * late, "points_gained": 100 * gained}


def replay_table(found: Replay, rng: np.random.Generator) -> pd.DataFrame:
    occasions, n = found.occasions, len(found.ids)
    detections = occasions.positive & ~occasions.certain
    tests = np.sum(found.done & ~occasions.certain, axis=-1, dtype=float)
    is_case, late = detections.any(axis=1), np.any(detections & ~found.done, axis=-1).astype(float)

    def weighted(weights: np.ndarray) -> dict[str, np.ndarray]:
        cases = max(is_case @ weights, 1)
        return _measures(found.policies.policy, tests @ weights / n, late @ weights / cases)

    table = found.policies.copy()
    resampled = [weighted(np.bincount(rng.integers(n, size=n), minlength=n)) for _ in range(RESAMPLES)]
    for name, estimate in weighted(np.ones(n)).items():
        lower, upper = np.quantile([each[name] for each in resampled], [0.025, 0.975], axis=0)
        table[name], table[f"{name}_lower"], table[f"{name}_upper"] = estimate, lower, upper
    table.attrs = {"label": found.label, "patients": n, "cases": int(is_case.sum())}
    return table


def replay_policies(
    model: Fit | SpecLike,
    cohort: Cohort,
    seed: Seed = 1,
    folds: int = 5,
    progress: bool = True,
    *,
    years_ahead: float | None = None,
    **sampling: Any,
) -> pd.DataFrame:
    """Which of a cohort's recorded tests could each policy have skipped, and which cases would be late?

    Each patient is taken through his tests in order. At each, a policy decides whether to do it, from the
    measurements so far and the results of the tests that it did. It cannot add a test. A case is late if the
    policy skips the test that found him. No patient is simulated. docs/validation.md gives the limits.

    Parameters
    ----------
    model : Fit, str, path, dict or model
        A model file, or whatever `load_spec` takes, is fitted once for each fold, to the other folds. A `Fit`
        is used as it is, and should not have seen the cohort.
    cohort : Cohort
        It needs a table of tests, and at least 10 cases.
    seed : int, default 1
        For the random numbers.
    folds : int, default 5
        The number of parts. `best_fixed` and `latest` are always tuned on the other parts.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    years_ahead : float, optional
        How far `threshold` and `cost` plan from each visit. By default, ten of the usual gaps between tests.
    **sampling
        Options of `fit_model` for every fit.

    Returns
    -------
    DataFrame
        A row for each `policy` and `setting`. It has the `mean_tests` of a patient after he joined, up to
        his recorded detection; the `percent_late` of the cases; and `points_gained`, which is how much lower
        that is than under the better of `gap` and `best_fixed` with as many tests. Each has a 95% bootstrap
        interval, in `_lower` and `_upper`. ``attrs`` has the origin as `label`, and counts `patients` and
        `cases`. The policies do a test:

        - `recorded`: always.
        - `gap`: once `setting` years have passed since the last.
        - `best_fixed`: at the fixed times that are best if a case found on time is worth `setting` tests.
        - `latest`: once the risk reaches `setting`, by a regression on each marker's latest value.
        - `risk`: once the model's risk of an unfound event reaches `setting`.
        - `threshold`: by the paper's rule with the `weights` 1 and `setting`, and its limit of 1.5 years.
        - `cost`: by that method of `plan_schedule`, with the `delay_price` `setting`.

    Raises
    ------
    InputError
        If the cohort has no table of tests or too few cases, or lacks what the model needs.

    Examples
    --------
    >>> fit = icjm.published("icjm1")
    >>> table = icjm.replay_policies(fit, icjm.simulate_cohort(fit, 100, seed=1), folds=2)
    >>> table.query("policy == 'recorded'").percent_late.tolist()
    [0.0]
    """
    require_sampling_options(sampling, ["years_ahead"])
    rng = generator(seed)
    found = replay(model, cohort, rng, folds, sampling | {"progress": progress}, years_ahead)
    return replay_table(found, rng)
