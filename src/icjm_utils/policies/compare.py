"""What personalising could buy against the user's protocol, for a fit's patients or another model's."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import checked_protocol, checked_time
from icjm_utils.errors import InputError, quoted, require_number
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.model.checks import kind_of_test
from icjm_utils.model.data_warnings import warn_if_unobserved
from icjm_utils.model.design import Design
from icjm_utils.model.simulate import draw_patients
from icjm_utils.policies import scoring
from icjm_utils.policies.following import Clinic
from icjm_utils.policies.scoring import PAPER_RULE, PRICES, Rules, Trial, Truth, priced
from icjm_utils.prediction.effects import Forecaster
from icjm_utils.runs import Seed, generator, progress_bar
from icjm_utils.schedule.safeguards import Safeguards
from icjm_utils.schedule.search import Rule

BATCHES = 8
PAPER_SETTING = "delay weight 1"
MOST_VISITS = 40
PROTOCOL = ("protocol", scoring.PROTOCOL_SETTING)
FOLLOWED_PRICES = (0.5, 1, 2, 4, 6, 8, 12, 20, 40, 100, 300)


def differences(planner: Design, truth: Design) -> list[str]:
    """What the planner uses and the truth lacks, in words, after refusing what they use differently."""
    shared = planner.spec.columns & truth.spec.columns
    conflicts = [
        name
        for name in shared
        if (name in planner.levels) != (name in truth.levels)
        or not set(truth.levels.get(name, ())) <= set(planner.levels.get(name, ()))
    ]
    drawn = {key(marker.name): marker for marker in truth.spec.markers}
    for marker in planner.spec.markers:
        other = drawn.get(key(marker.name), marker)
        if (other.continuous, other.family == "binomial") != (marker.continuous, marker.family == "binomial"):
            conflicts.append(marker.name)
    if conflicts:
        raise InputError(
            f"truth gives {quoted(sorted(conflicts))} values that fit cannot take: other levels, or another "
            "family. Use models that agree on them."
        )
    notes = [f"{name} is drawn from the planner's cohort" for name in sorted(planner.spec.columns - shared)]
    return notes + [f"{m.name} is unmeasured" for m in planner.spec.markers if key(m.name) not in drawn]


def _clinic(protocol: np.ndarray, interval: float, kind: str | None, dropout: float) -> Clinic:
    """The protocol's times, with each gap cut into equal steps of about the interval."""
    edges = np.r_[0, protocol]
    counts = np.round(np.diff(edges) / interval).clip(1).astype(int)
    if counts.sum() > MOST_VISITS:
        raise InputError(
            f"There would be {counts.sum()} visits, over the limit of {MOST_VISITS}. Lengthen visit_interval."
        )
    steps = [np.linspace(a, b, count + 1)[1:] for a, b, count in zip(edges, protocol, counts, strict=False)]
    visits = np.concatenate([[0], *steps])
    return Clinic(visits, np.arange(len(visits)), kind, retained=lambda time: np.exp(-dropout * time))


def _rules(population: Truth, prices: np.ndarray, safeguards: Safeguards) -> Rules:
    """The paper's rule and its variants, and the cost-optimal rule with and without allowing for leaving."""
    visits, rule = population.clinic.visits, replace(PAPER_RULE, safeguards=safeguards)
    cost = Rule("cost", safeguards=safeguards)
    # A year and a half between tests, or as near to it as the other safeguards allow.
    options = (replace(safeguards, min_gap=gap) for gap in np.linspace(min(1.5, visits[-1] / 2), 0, 31))
    spaced = next(option for option in options if option.can_be_met(visits[None]))
    return {
        ("threshold", PAPER_SETTING): rule,
        ("threshold_min_gap", PAPER_SETTING): replace(rule, safeguards=spaced),
        ("exact", PAPER_SETTING): replace(rule, method="exact"),
        **priced("cost", cost, prices),
        **priced("cost_leaving", replace(cost, staying=population.mean_staying), prices),
    }


def _add_nearest_times(table: pd.DataFrame) -> None:
    """The best fixed row that is read between two prices gets the times of the one nearer in delay."""
    for _, rows in table[table.policy == "best_fixed"].groupby("yardstick"):
        [read], priced = rows.index[rows.times.isna()], rows.dropna(subset="times")
        nearest = (priced.mean_delay - rows.mean_delay[read]).abs().idxmin()
        table.at[read, "times"] = priced.times[nearest]


def compare_policies(
    fit: Fit,
    protocol: ArrayLike,
    seed: Seed = None,
    *,
    visit_interval: float | None = None,
    dropout: float = 0.1,
    patients: int = 400,
    progress: bool = True,
    truth: Fit | None = None,
    required: ArrayLike | None = None,
    max_gap: float | None = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """Tests against delay under your protocol, the best fixed schedules and personalised policies.

    Simulated patients are followed under each policy, whose plan is made anew at each visit. Without `truth`
    the planner knows the model that draws them, so the result is what personalising could buy at best.
    docs/validation.md describes the policies and the three yardsticks.

    Parameters
    ----------
    fit : Fit
        Its posterior means make the plans and tune the best fixed schedules.
    protocol : array_like
        The years of your fixed tests after entry. The last is the horizon.
    seed : int, optional
        For the random numbers.
    visit_interval : float, optional
        About how many years lie between visits, at which markers are measured and a test is possible. By
        default, a twentieth of the horizon.
    dropout : float, default 0.1
        The yearly rate of leaving for other reasons than the competing event.
    patients : int, default 400
        How many are simulated.
    progress : bool, default True
        Whether to draw a progress bar in a terminal or a notebook.
    truth : Fit, optional
        Another model, which draws the patients. A covariate that only `fit` uses is drawn from its own
        training distribution, and a marker that only it uses is unmeasured.
    required : array_like, optional
        Visits at which every policy but your protocol has a test.
    max_gap : float, optional
        The most years between tests, for the same policies.
    kind : str, optional
        The kind of every test. It is needed if either model has several kinds.

    Returns
    -------
    DataFrame
        A row for each `yardstick`, `policy` and `setting`. It has `mean_biopsies` after entry; the
        `mean_delay` of those who have the event, and the `predicted_delay` that the plans gave for it at
        entry; the `percent_late` by over three years; and the `percent_saved` on the best fixed schedule of
        equal delay. Each has a Monte Carlo error, ending in `_mcse`. ``attrs["label"]`` gives the origin.

        A priced policy has its `delay_price`, and one more row whose setting is "at the delay of protocol".
        To adopt `cost`, give that row's price to `plan_schedule` or `plan_cohort`. A fixed schedule has its
        `times`; in that row they are those of the best fixed schedule whose delay is nearest.

    Raises
    ------
    InputError
        If no schedule can keep to the safeguards, or the two models use a column in ways that conflict.

    Examples
    --------
    >>> planner, other = icjm.published("icjm1"), icjm.published("prias")
    >>> table = icjm.compare_policies(planner, [1, 2, 4], 1, visit_interval=1, patients=40, truth=other)
    >>> table.policy.unique()[:3].tolist()
    ['threshold', 'threshold_min_gap', 'exact']
    """
    truth = fit if truth is None else truth
    planner = draws_of(fit).mean()
    true = draws_of(truth, "truth").mean()
    rng = generator(seed)
    times = checked_protocol(protocol)
    given = times[-1] / 20 if visit_interval is None else visit_interval
    interval = checked_time("visit_interval", given, 1e-3)
    require_number("dropout", dropout, 0, 10)
    require_number("patients", patients, BATCHES, 100_000, whole=True)
    kind_of_test(fit.spec if fit.spec.kinds else truth.spec, kind)
    clinic, safeguards = _clinic(times, interval, kind, dropout), Safeguards.checked(0, max_gap, required)
    safeguards.require_possible(clinic.visits[None], now=0)
    origin, planners = (each.label[0].lower() + each.label[1:] for each in (truth, fit))
    label = f"Simulated data. The model is from {origin}"
    if (fit.label, fit.spec) != (truth.label, truth.spec):
        label += "; ".join([f". The planner is from {planners}", *differences(planner.design, true.design)])
    for each in dict.fromkeys([fit, truth]):
        warn_if_unsound(each)
        warn_if_unobserved(draws_of(each).design, 0, times[-1])

    population = Truth.of_population(planner, clinic, rng)
    # The prices suit ten years and a risk of a half, and are moved to this horizon and risk.
    scale = 10 / times[-1] * 0.5 / max(population.risk[:, -1].mean(), 1e-6)
    prices, followed = scale * np.r_[0.3, PRICES, 100, 300], scale * np.array(FOLLOWED_PRICES)
    price_of = {scoring.price_setting(price): price for price in (*prices, *followed)}
    rules = _rules(population, followed, safeguards)
    trial = Trial(Forecaster.of(planner, 256, rng), rules, population, prices, safeguards)
    fixed, results = {PROTOCOL: np.isin(clinic.visits, [0, *times])}, []
    for _ in progress_bar("Batches", BATCHES, progress, iterable=range(BATCHES)):
        drawn = draw_patients(true, patients // BATCHES, rng, visits=clinic.visits)
        actual = Truth.of(true, drawn.histories.covariates, drawn.coefficients, clinic)
        rows = pd.DataFrame(trial.scores(drawn.seen_by(planner.design, rng), actual, fixed))
        results.append({"scores": rows.assign(delay_price=rows.setting.map(price_of))})
    table = scoring.frontier_table(results, at_delay_of=PROTOCOL).drop(columns="replicates")
    _add_nearest_times(table)
    table.attrs["label"] = label
    return table
