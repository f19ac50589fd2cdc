"""The one forecast: patients' risk curves from their sampled effects (equations 3 to 8).

`Fit.predict`, the clinic's list, a validation, the replay and the studies all take theirs from `onset_by`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.cohort.history import Rows, read_history
from icjm_utils.cohort.records import Records
from icjm_utils.cohort.settings import BELOW_LIMIT, key
from icjm_utils.cohort.times import SAME_TIME, checked_time, checked_times
from icjm_utils.errors import ConvergenceWarning, InputError, Problems, quoted, require_choice, warn
from icjm_utils.model.basis import Steps
from icjm_utils.model.checks import check_values, kind_of_test
from icjm_utils.model.data import Events, Histories, histories_of, scans_of
from icjm_utils.model.data_warnings import warn_if_unobserved, warn_of_doubts
from icjm_utils.model.design import Design
from icjm_utils.model.families import natural_level
from icjm_utils.model.parameters import (
    CumulativeHazard,
    Parameters,
    accumulated,
    chance_of_event,
    hazard_grid,
)
from icjm_utils.model.results import Results, chance_of_results
from icjm_utils.model.spec import Spec
from icjm_utils.prediction.effects import Forecaster, Particles, sample_effects

STEP = 0.125
WINDOW_STEPS = 16
UNTESTED = Results.negative(np.zeros((1, 0)))
BAND = ["time", "mean", "lower", "upper"]
PARAMETER_DRAWS = 128
PARTICLES = 8192
MIN_EFFECTIVE_PARTICLES = 500

type NegativeTests = ArrayLike | Mapping[str, ArrayLike]


def incidence_steps(primary: np.ndarray, competing: np.ndarray | None = None) -> np.ndarray:
    """What each step of the grid, the first axis, adds to equation 4, or without `competing` to equation 6.

    Each cumulative hazard is counted from when its event became possible. A step adds the exact fall in
    exp(-primary) times the chance of no competing event by mid-step, so the sum never passes one.
    """
    steps = np.diff(chance_of_event(primary), axis=0)
    return steps if competing is None else steps * np.exp((competing[1:] + competing[:-1]) / -2)


def onset_by(
    parameters: Parameters,
    grid: np.ndarray,
    primary: np.ndarray,
    tests: Results | None = None,
    competing: np.ndarray | None = None,
) -> np.ndarray:
    """The chance of an onset by each time of the grid: equation 6, or with `competing` equation 4.

    It and the cumulative hazards have the shape (grid, n, D, M). Without `tests`, patients are known to be
    free of the event where the grid starts. With them it starts at entry, and their results weigh each step.
    """
    if tests is None and competing is None:
        return chance_of_event(primary)
    steps = incidence_steps(primary, competing)
    onsets = np.concatenate([np.full_like(primary[:1], tests is not None), steps])
    if tests is not None:
        weights = tests.stretches(grid[..., 1:], parameters.design.spec).by_draw(parameters.chances)
        spans = steps if competing is None else incidence_steps(primary)
        onsets *= weights[:-1]
        onsets /= chance_of_results(weights, spans, np.exp(-primary[-1]))
    return accumulated(onsets)


def true_risk(
    parameters: Parameters, covariates: Steps, coefficients: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Equation 6 from entry, at given coefficients and before any test. Shape (n D M, grid)."""
    primary = CumulativeHazard(parameters, 0, grid)(covariates, coefficients)
    tests = UNTESTED if parameters.chances[:, -1].any() else None
    return onset_by(parameters, grid, primary, tests).reshape(len(grid), -1).T


def weighted_band(values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and the 95% limits along the last axis."""
    weights = np.broadcast_to(weights / weights.sum(axis=-1, keepdims=True), values.shape)
    lower, upper = np.quantile(values, [0.025, 0.975], axis=-1, weights=weights, method="inverted_cdf")
    return {"mean": np.vecdot(values, weights), "lower": lower, "upper": upper}


def window_incidence(
    parameters: Parameters, covariates: Steps, coefficients: np.ndarray, start: float, stop: float
) -> np.ndarray:
    """Equation 8 at given coefficients, shape (n, D, M)."""
    grid = hazard_grid(parameters, np.array([start, stop]), max(STEP, (stop - start) / WINDOW_STEPS))
    primary, competing = (CumulativeHazard(parameters, k, grid)(covariates, coefficients) for k in (0, 1))
    return onset_by(parameters, grid, primary, competing=competing)[-1]


def window_particles(
    forecaster: Forecaster, histories: Histories, start: float, stop: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Equation 8 for patients free of both events at `start`, from their measurements up to then.

    Gives each batch's risks and their weights, both of shape (patients, D M).
    """
    known, events = histories.select(until=start), Events.event_free(np.full(len(histories), start), start)
    for who, particles in forecaster.in_batches(known, events):
        single = particles.coefficients.astype(np.float32)
        each = window_incidence(forecaster.parameters, known.covariates[who], single, start, stop)
        yield each.reshape(len(each), -1), particles.weights.reshape(len(each), -1) / each.shape[1]


def predict_window(forecaster: Forecaster, histories: Histories, start: float, stop: float) -> np.ndarray:
    """The mean of equation 8, shape (n,)."""
    batches = window_particles(forecaster, histories, start, stop)
    return np.concatenate([np.zeros(0), *(np.vecdot(*batch) for batch in batches)])


def _band(times: np.ndarray, values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    return weighted_band(values.reshape(len(times), -1), weights.ravel())


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """One patient's forecast, made by `Fit.predict`.

    Its bands are 95% equal-tailed, over the parameters and the patient's own effects.

    Attributes
    ----------
    last_negative, now : float
        The years of his last negative test, and of the forecast.
    label : str
        The origin of the fit.
    """

    last_negative: float
    now: float
    label: str
    _forecaster: Forecaster
    _history: Histories
    _tests: Results | None  # all his results, if the model hides onsets
    _sampled: Particles | None = None  # given no primary event, if they were drawn with other patients'

    def __repr__(self) -> str:
        return f"Forecast at year {self.now:g}, last negative at {self.last_negative:g} ({self.label})"

    @property
    def _parameters(self) -> Parameters:
        return self._forecaster.parameters

    def _sample(self, untreated_until: float) -> Particles:
        events = Events.event_free(np.array([self.last_negative]), untreated_until, self._tests)
        particles = None if untreated_until else self._sampled
        particles = particles or sample_effects(self._forecaster, self._history, events)
        if not (effective := particles.efficiency[0] * particles.weights.size) >= MIN_EFFECTIVE_PARTICLES:
            warn(
                f"This forecast rests on {effective:.0f} effective draws, as the history is very unlikely "
                "under the model. Check the values, and see monte_carlo_error().",
                ConvergenceWarning,
            )
        return particles

    @cached_property
    def _given_no_primary(self) -> Particles:
        """Equation 7."""
        return self._sample(0)

    @cached_property
    def _given_neither(self) -> Particles:
        """Equation 5."""
        return self._sample(self.now)

    def _curves(
        self, times: np.ndarray, competing: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid from the earliest possible onset through `times`, each particle's curve, and its weight."""
        parameters, covariates, tests = self._parameters, self._history.covariates, self._tests
        warn_if_unobserved(parameters.design, self.last_negative, times.max())
        known = np.r_[self.last_negative] if tests is None else np.r_[0, tests.time[np.isfinite(tests.time)]]
        end = max(known[0], times.max())
        now, changes = min(self.now, end), covariates.changes[0].clip(known[0], end)
        grid = hazard_grid(parameters, np.r_[known, changes, now, times.clip(known[0])], STEP)
        particles, since_now = self._given_neither if competing else self._given_no_primary, None
        primary = CumulativeHazard(parameters, 0, grid)(covariates, particles.coefficients)
        if competing:
            from_start = CumulativeHazard(parameters, 1, grid)(covariates, particles.coefficients)
            since_now = (from_start - from_start[np.searchsorted(grid, now)]).clip(0)
        return grid, onset_by(parameters, grid, primary, tests, since_now)[:, 0], particles.weights[0]

    def _at(self, times: np.ndarray, competing: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The risks, shape (times, D, M), and their weights."""
        grid, curves, weights = self._curves(times, competing)
        return curves[np.searchsorted(grid, times)], weights

    def risk(self, times: ArrayLike) -> pd.DataFrame:
        """The chance of the primary event by each time, with the competing one set aside (equation 6).

        It includes an onset that his negative tests have missed, if the model allows for one.

        Parameters
        ----------
        times : array_like
            Years since entry, or durations.

        Returns
        -------
        DataFrame
            `time`, and the risk's `mean`, `lower` and `upper`.

        Raises
        ------
        InputError
            If a time is not from 0 to 60 years.

        Examples
        --------
        >>> forecast.risk([3, 10])["mean"].round(1).tolist()
        [0.2, 0.6]
        """
        times = checked_times("times", times)
        return pd.DataFrame(_band(times, *self._at(times))).clip(0, 1).assign(time=times)[BAND]

    def cumulative_incidence(self, times: ArrayLike) -> pd.DataFrame:
        """The chance of the primary event by each time and before the competing one (equation 4).

        Parameters
        ----------
        times : array_like
            Years since entry, or durations.

        Returns
        -------
        DataFrame
            `time`, and the chance's `mean`, `lower` and `upper`.

        Raises
        ------
        InputError
            If a time is not from 0 to 60 years.
        """
        times = checked_times("times", times)
        return pd.DataFrame(_band(times, *self._at(times, True))).clip(0, 1).assign(time=times)[BAND]

    def draws(self, times: ArrayLike, competing: bool = False) -> np.ndarray:
        """The risk under each of up to 128 parameter draws, averaged over the patient's own effects.

        Every forecast of one fit has the same draws. So rows can be averaged over patients, or subtracted,
        and the spread of the result is its posterior uncertainty.

        Parameters
        ----------
        times : array_like
            Years since entry, or durations.
        competing : bool, default False
            Whether to give `cumulative_incidence` in place of `risk`.

        Returns
        -------
        ndarray
            A row for each draw and a column for each time. Published estimates have one draw.

        Raises
        ------
        InputError
            If a time is not from 0 to 60 years.

        Examples
        --------
        >>> forecast.draws([3, 10]).round(1).tolist()
        [[0.2, 0.6]]
        """
        return np.vecdot(*self._at(checked_times("times", times), competing)).T.clip(0, 1)

    def trajectory(self, marker: str, times: ArrayLike) -> pd.DataFrame:
        """A marker's underlying level m(t), free of measurement error.

        It includes the shift by any covariate that changes, as his measurements do.

        Parameters
        ----------
        marker : str
            Its name in the model.
        times : array_like
            Years since entry, or durations.

        Returns
        -------
        DataFrame
            `time`, `mean`, `lower` and `upper` in the marker's own units: a proportion if it is binomial.

        Raises
        ------
        InputError
            If the model has no such marker, or a time is not from 0 to 60 years.
        """
        design, times = self._parameters.design, checked_times("times", times)
        names = [entry.name for entry in design.spec.markers]
        require_choice("marker", marker, names)
        data, block = self._history.markers[names.index(marker)], design.blocks[names.index(marker)]
        basis = design.marker_basis(data.marker, times, data.shifts)
        level = basis @ self._given_no_primary.coefficients[0, :, block]
        band = pd.DataFrame(_band(times, np.moveaxis(level, 1, 0), self._given_no_primary.weights))
        return band.apply(partial(natural_level, data.marker), raw=True).assign(time=times)[BAND]

    def monte_carlo_error(self, times: ArrayLike) -> np.ndarray:
        """The Monte Carlo standard error of the mean `risk`.

        Parameters
        ----------
        times : array_like
            Years since entry, or durations.

        Returns
        -------
        ndarray
            One for each time. It treats the sampled points as independent, which overstates it.
        """
        risks, weights = self._at(checked_times("times", times))
        means = np.vecdot(risks, weights)
        if len(self._parameters) >= 8:  # the draws' means then show both kinds of error
            return means.std(axis=1, ddof=1) / np.sqrt(len(self._parameters))
        variance = np.vecdot(np.square(risks - means[..., None]), weights).mean(axis=1)
        return np.sqrt(variance / (self._given_no_primary.efficiency[0] * weights.size))


def risk_now(forecast: Forecast) -> dict[str, float]:
    """The mean of equation 6 today, and its 95% limits."""
    today = np.array([forecast.now])
    return {name: value.clip(0, 1).item() for name, value in _band(today, *forecast._at(today)).items()}


def mean_risk(forecast: Forecast, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid through `times`, and the mean of equation 6 on it."""
    grid, curves, weights = forecast._curves(times)
    return grid, np.vecdot(curves, weights).mean(axis=1)


def forecasts_of(
    forecaster: Forecaster, histories: Histories, events: Events, label: str
) -> Iterator[Forecast]:
    """Many patients' forecasts, each at his exit. Sampling a batch together is several times quicker."""
    untreated = Events.event_free(events.last_negative, 0, events.tests)
    for some, particles in forecaster.in_batches(histories, untreated):
        for row, patient in enumerate(range(len(histories))[some]):
            tests = events.tests and events.tests.select([patient])
            times = float(events.last_negative[patient]), float(events.exit_time[patient])
            history, own = histories.select([patient]), particles.take(np.array([row]))
            yield Forecast(*times, label, forecaster, history, tests, own)


def checked_negatives(spec: Spec, last_negative: float | None, tests: NegativeTests | None) -> Results:
    if (last_negative is None) == (tests is None):
        raise InputError("Give one of last_negative and negative_tests, the times of all his negative tests.")
    if last_negative is not None:
        last_negative = checked_time("last_negative", last_negative)
        if last_negative > 0 and (spec.tests_can_miss or spec.kinds):
            raise InputError(
                "This model's tests can miss, so every negative test counts and last_negative is not enough. "
                "Give all their times in its place, as in negative_tests=[1, 2, 4]."
            )
        tests = [last_negative] if last_negative else []
    by_kind: Mapping[Any, Any] = tests if isinstance(tests, Mapping) else {None: tests}
    rows = []
    for name, given in by_kind.items():
        times = np.sort(checked_times("negative_tests", given, fewest=0))
        kind = kind_of_test(spec, name, "negative_tests, as a dict by kind,") if times.any() else 0
        distinct = times[np.diff(times, prepend=-1) > SAME_TIME]
        if np.count_nonzero(distinct) < np.count_nonzero(times):  # a test at entry is never counted
            warn(
                f"negative_tests repeats a time ({quoted(times.tolist())}). Repeats are merged into one test."
            )
        rows += [(time, kind) for time in distinct]
    time, kinds = np.reshape(sorted(set(rows)), (-1, 2)).T
    return Results.negative(time[None], kinds.astype(int)[None])


def checked_patient(design: Design, rows: Rows, last_negative: float, now: float) -> Records:
    """One patient's records for a fit, after a warning of whatever is left out of them."""
    markers, problems = [key(marker.name) for marker in design.spec.markers], Problems()
    trials = {key(marker.name): key(marker.trials) for marker in design.spec.markers if marker.trials}
    used = {*markers, *(name + BELOW_LIMIT for name in markers), *trials.values(), *design.spec.columns}
    records = read_history(rows, last_negative, now, used, design.levels, problems)
    if records.has_scans and not design.spec.scans:
        raise InputError(
            "This fit knows nothing of scans. Leave them out, or give their accuracy first, as in "
            "fit.assuming(scans={'sensitivity': 0.75, 'specificity': 0.8, 'never_seen': 0.2})."
        )
    columns = records.measurements.values
    absent = [name for name in markers if name not in columns] if len(records.owner) else []
    if len(absent) < len(markers):  # with no marker at all, the columns are more likely misnamed
        for name in [*absent, *(trials[marker] for marker in absent if marker in trials)]:
            columns.setdefault(name, np.full(len(records.owner), np.nan))
    check_values(design.spec, records, problems, design)
    problems.raise_any()
    problems.warn_of_notes()
    if absent:
        warn(f"The measurements have no column {' or '.join(map(quoted, absent))}; it is not used.")
    return records


def make_forecast(
    parameters: Parameters, rows: Rows, tests: Results, now: float, rng: np.random.Generator, label: str
) -> Forecast:
    last_negative = float(tests.time.max(initial=0))
    records = checked_patient(parameters.design, rows, last_negative, now)
    warn_of_doubts(parameters.design, records)
    parameters = parameters.thin(PARAMETER_DRAWS).with_gaps(records.patients.values)
    forecaster = Forecaster.sharing(parameters, PARTICLES, rng)
    results = tests.beside(scans_of(records)) if parameters.design.spec.hides_onsets else None
    return Forecast(last_negative, now, label, forecaster, histories_of(parameters.design, records), results)
