"""Policies of testing, replayed on a cohort's own recorded tests."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from icjm_utils.cohort.cohort import Cohort, cohort_of, records_of
from icjm_utils.cohort.records import Records, observed_from
from icjm_utils.cohort.times import SAME_TIME, checked_time
from icjm_utils.errors import InputError, Problems, Seed, counted, generator, progress_bar, require_number
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.fit.on_cohort import checked_records
from icjm_utils.model.checks import check_for_fitting, check_outcomes
from icjm_utils.model.covariates import padding
from icjm_utils.model.data import Histories, histories_of
from icjm_utils.model.data_warnings import warn_if_far_outside, warn_if_unobserved
from icjm_utils.model.spec import Spec
from icjm_utils.model.spec_file import SpecLike, load_spec
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.policy import AfterGap, AtRisk, Policy
from icjm_utils.schedule.search import Rule
from icjm_utils.validation.following import Occasions, follow
from icjm_utils.validation.policies import PAPER_RULE
from icjm_utils.validation.request import require_sampling_options
from icjm_utils.validation.result import RESAMPLES
from icjm_utils.validation.rivals import ByLatestValues, LatestValues, best_fixed
from icjm_utils.validation.validate import FEWEST, SOME_FIT_FAILED, draw_folds
from icjm_utils.validation.weights_fit import quiet_fit

REPLAY_DRAWS, REPLAY_PARTICLES = 16, 1024
VISITS_AHEAD = 10
RISKS = (0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7)
GAPS = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 6])  # in units of the usual gap between tests
DELAY_WEIGHTS = (0.25, 1, 4, 16, 64, 256)


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def _recorded_tests(records: Records, spec: Spec, ahead: np.ndarray) -> Occasions:
    """Tests at one time count as one. Those from before a patient joined were not the centre's to skip."""
    assert records.tests
    tests, n = records.tests, len(records.patients.places.ids)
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
    return Occasions(times, attended, certain, positive, kinds, commonest, ahead)


@dataclass(frozen=True)
class PolicySettings:
    """Each policy's, on the scale of the cohort's own gaps between tests and rate of cases."""

    gaps: list[float]
    case_prices: list[float]
    delay_prices: list[float]
    fixed_times: np.ndarray

    @classmethod
    def of(cls, occasions: Occasions, usual_gap: float) -> Self:
        optional = occasions.attended & ~occasions.certain
        tests_a_case = optional.sum() / np.sum(occasions.positive & optional)
        # Under a constant hazard h, the price 2 / (h g^2) makes g the best gap.
        prices = 2 * tests_a_case * usual_gap / (usual_gap * np.geomspace(12, 0.5, 12)) ** 2
        last = occasions.times[optional].max()
        step = max(usual_gap / 2, last / 100)
        return cls(
            gaps=_rounded(usual_gap * GAPS),
            case_prices=_rounded(tests_a_case * np.geomspace(1 / 4, 8, 21)),
            delay_prices=_rounded(prices),
            fixed_times=np.arange(step / 2, last, step),
        )

    def policies(self, histories: Histories, training: Occasions) -> dict[tuple[str, float], Policy]:
        """`best_fixed` and `latest` are tuned on these patients."""
        regression = LatestValues.fitted(histories, training)
        return {
            ("recorded", 0.0): AfterGap(0),
            **{("gap", gap): AfterGap(gap) for gap in self.gaps},
            **{
                ("best_fixed", price): best_fixed(training, self.fixed_times, price)
                for price in self.case_prices
            },
            **{("latest", risk): ByLatestValues(regression, risk) for risk in RISKS},
            **{("risk", risk): AtRisk(risk) for risk in RISKS},
            **{("threshold", b): Rule(max_delay=PAPER_RULE.max_delay, weights=(1, b)) for b in DELAY_WEIGHTS},
            **{("cost", price): Rule("cost", delay_price=price) for price in self.delay_prices},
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
    records, problems = records_of(cohort), Problems()
    gap, spec = _usual_gap(records), model.spec if isinstance(model, Fit) else load_spec(model)
    require_number("folds", folds, 2, min(len(cohort), 100), whole=True)
    years = VISITS_AHEAD * gap if years_ahead is None else checked_time("years_ahead", years_ahead, gap)
    ahead = np.linspace(0, years, min(round(years / gap), 2 * VISITS_AHEAD) + 1)
    (check_outcomes if isinstance(model, Fit) else check_for_fitting)(spec, records, problems)
    problems.raise_any()
    order = records.by_their_data()
    records = records.take(order)
    label = f"{cohort.label}, {folds}-fold cross-validation"
    if isinstance(model, Fit):
        design, label = draws_of(model).design, f"{model.label}; replayed on {cohort.label}"
        warn_if_unsound(model)
        warn_if_far_outside(design, checked_records(design, cohort, outcomes=False))
        warn_if_unobserved(design, 0, cohort.patients.last_negative.quantile(0.95))
    replayed = records_of(followed or cohort).take(order)
    recorded, occasions = _recorded_tests(records, spec, ahead), _recorded_tests(replayed, spec, ahead)
    settings = PolicySettings.of(recorded, gap)
    parts, converged = [], True
    fold = draw_folds(cohort_of(records), None if isinstance(model, Fit) else spec, folds, rng)
    for number in progress_bar("Folds", folds, sampling["progress"], iterable=range(folds)):
        others, held = np.flatnonzero(fold != number), np.flatnonzero(fold == number)
        if not isinstance(fit := model, Fit):
            training, name = cohort_of(records.take(others)), f"The fit without fold {number + 1}"
            fit = quiet_fit(training, spec, rng, sampling | {"progress": False}, name)
            converged = converged and fit.converged
        draws = draws_of(fit).thin(REPLAY_DRAWS)
        policies = settings.policies(
            histories_of(draws.design, records.take(others)), recorded.select(others)
        )
        histories = histories_of(draws.design, replayed.take(held))
        points = Points.sharing(REPLAY_PARTICLES, draws, rng)
        parts.append(follow(draws, histories, occasions.select(held), list(policies.values()), points))
    scored = np.argsort(fold, kind="stable")[np.sum(fold < 0) :]
    names = pd.DataFrame(list(policies), columns=["policy", "setting"])
    ids = records.patients.places.ids[scored]
    label += "" if converged else SOME_FIT_FAILED
    return Replay(names, ids, occasions.select(scored), np.concatenate(parts, axis=1), label)


def _measures(policy: pd.Series, tests: np.ndarray, late: np.ndarray) -> dict[str, np.ndarray]:
    """From each policy's mean tests and share of cases found late. Two fixed schedules can be mixed."""
    rivals = []
    for family in ("gap", "best_fixed"):
        own = np.flatnonzero(policy.isin([family, "recorded"]))
        own = own[np.argsort(tests[own])]
        rivals.append(np.interp(tests, np.r_[0, tests[own]], np.r_[1, late[own]]))
    return {
        "mean_tests": tests,
        "percent_late": 100 * late,
        "points_gained": 100 * (np.minimum(*rivals) - late),
    }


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
        Options of `fit_model` for every fit, whose `draws` are "auto" unless given.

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
    return replay_table(
        replay(model, cohort, rng, folds, sampling | {"progress": progress}, years_ahead), rng
    )
