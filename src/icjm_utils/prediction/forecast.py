"""One patient's forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.cohort.history import read_history
from icjm_utils.cohort.settings import BELOW_LIMIT, key
from icjm_utils.cohort.times import SAME_TIME, checked_time, checked_times
from icjm_utils.errors import ConvergenceWarning, InputError, Problems, quoted, require_choice, warn
from icjm_utils.model.checks import check_values, kind_of_test
from icjm_utils.model.cumulative import CumulativeHazard, hazard_grid
from icjm_utils.model.data import Events, Histories, histories_of
from icjm_utils.model.data_warnings import warn_if_far_outside, warn_if_unobserved
from icjm_utils.model.families import natural_level
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.results import Results, onset_given_results
from icjm_utils.model.spec import Spec
from icjm_utils.prediction.curves import STEP, incidence_steps, weighted_band
from icjm_utils.prediction.effects import Particles, Points, in_batches, sample_effects

PARAMETER_DRAWS = 128
PARTICLES = 8192
MIN_EFFECTIVE_PARTICLES = 500

type NegativeTests = ArrayLike | Mapping[str, ArrayLike]


def _band(times: np.ndarray, values: np.ndarray, particles: Particles) -> pd.DataFrame:
    return pd.DataFrame(
        {"time": times} | weighted_band(values.reshape(len(times), -1), particles.weights.ravel())
    )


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
    _parameters: Parameters
    _history: Histories
    _points: Points
    _negatives: Results | None  # every negative test, if the model hides onsets
    _sampled: Particles | None = None  # given no primary event, if they were drawn with other patients'

    def __repr__(self) -> str:
        return f"Forecast at year {self.now:g}, last negative at {self.last_negative:g} ({self.label})"

    def _sample(self, untreated_until: float) -> Particles:
        events = Events.event_free(np.array([self.last_negative]), untreated_until, self._negatives)
        particles = None if untreated_until else self._sampled
        particles = particles or sample_effects(self._parameters, self._history, events, self._points)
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

    def _grid(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A grid from the earliest possible onset through `times` and his tests, and where `times` are."""
        warn_if_unobserved(self._parameters.design, self.last_negative, times.max())
        known = np.r_[self.last_negative] if self._negatives is None else np.r_[0, self._negatives.time[0]]
        times = times.clip(known[0])
        changes = self._history.covariates.changes[0].clip(known[0], times.max())
        grid = hazard_grid(self._parameters, np.r_[known, changes, min(self.now, times.max()), times], STEP)
        return grid, np.searchsorted(grid, times)

    def _cumulative(self, cause: int, grid: np.ndarray, particles: Particles) -> np.ndarray:
        return CumulativeHazard(self._parameters, cause, grid)(
            self._history.covariates, particles.coefficients
        )

    def _onset_by(
        self, grid: np.ndarray, particles: Particles, competing: np.ndarray | None = None
    ) -> np.ndarray:
        """Each particle's chance of an onset by each time of the grid, given the negative tests."""
        primary = self._cumulative(0, grid, particles)
        if self._negatives is None and competing is None:
            return -np.expm1(-primary)
        steps = incidence_steps(primary, competing)
        if self._negatives is None:
            return np.cumulative_sum(steps, axis=0, include_initial=True)
        stretches = self._negatives.stretches(grid[1:], self._parameters.design.spec.n_kinds)
        onsets = steps if competing is None else incidence_steps(primary)
        weights = stretches.by_draw(self._parameters.chances)
        return onset_given_results(weights, onsets, np.exp(-primary[-1]), counted=steps).cumsum(axis=0)

    def _risks(self, times: np.ndarray) -> np.ndarray:
        grid, places = self._grid(times)
        return self._onset_by(grid, self._given_no_primary)[places]

    def _incidences(self, times: np.ndarray) -> np.ndarray:
        grid, places = self._grid(times)
        competing = self._cumulative(1, grid, self._given_neither)
        since_now = (competing - competing[np.searchsorted(grid, min(self.now, grid[-1]))]).clip(0)
        return self._onset_by(grid, self._given_neither, since_now)[places]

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
        return _probabilities(_band(times, self._risks(times), self._given_no_primary))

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
        return _probabilities(_band(times, self._incidences(times), self._given_neither))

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
        times = checked_times("times", times)
        particles = self._given_neither if competing else self._given_no_primary
        risks = self._incidences(times) if competing else self._risks(times)
        return np.vecdot(risks[:, 0], particles.weights[0]).T.clip(0, 1)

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
        band = _band(times, np.moveaxis(level, 1, 0), self._given_no_primary)
        scaled = band[["mean", "lower", "upper"]].to_numpy()
        band[["mean", "lower", "upper"]] = natural_level(data.marker, scaled)
        return band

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
        risks, particles = self._risks(checked_times("times", times))[:, 0], self._given_no_primary
        means = np.vecdot(risks, particles.weights[0])
        if len(self._parameters) >= 8:  # the draws' means then show both kinds of error
            return means.std(axis=1, ddof=1) / np.sqrt(len(self._parameters))
        variance = np.vecdot(np.square(risks - means[..., None]), particles.weights[0]).mean(axis=1)
        return np.sqrt(variance / (particles.efficiency[0] * particles.weights.size))


def _probabilities(band: pd.DataFrame) -> pd.DataFrame:
    """Rounding in the weighted sum must not carry a certain event past one."""
    return band.assign(**{name: band[name].clip(0, 1) for name in ("mean", "lower", "upper")})


def risk_now(forecast: Forecast) -> dict[str, float]:
    """The mean of equation 6 today, and its 95% limits."""
    risks, weights = forecast._risks(np.array([forecast.now])), forecast._given_no_primary.weights
    band = weighted_band(risks.ravel(), weights.ravel())
    return {name: float(value.clip(0, 1)) for name, value in band.items()}


def mean_risk(forecast: Forecast, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid through `times`, and the mean of equation 6 on it."""
    grid, particles = forecast._grid(times)[0], forecast._given_no_primary
    return grid, np.vecdot(forecast._onset_by(grid, particles), particles.weights).mean(axis=(1, 2))


def forecasts_of(
    parameters: Parameters, histories: Histories, events: Events, points: Points, label: str
) -> Iterator[Forecast]:
    """Many patients' forecasts, each at his exit. Sampling a batch together is several times quicker."""
    untreated = Events.event_free(events.last_negative, 0, events.tests)
    for some, particles in in_batches(parameters, histories, untreated, points):
        for row, patient in enumerate(range(len(histories))[some]):
            negatives = None
            if tests := events.tests:
                done = np.isfinite(tests.time[patient])
                negatives = Results.negative(tests.time[None, patient, done], tests.kind[None, patient, done])
            times = float(events.last_negative[patient]), float(events.exit_time[patient])
            history, own = histories.select([patient]), particles.take(np.array([row]))
            yield Forecast(*times, label, parameters, history, points, negatives, own)


def _negative_tests(spec: Spec, last_negative: float | None, tests: NegativeTests | None) -> Results:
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


def make_forecast(
    parameters: Parameters,
    measurements: pd.DataFrame | None,
    covariates: Mapping[str, Any],
    last_negative: float | None,
    negative_tests: NegativeTests | None,
    now: float,
    rng: np.random.Generator,
    label: str,
) -> Forecast:
    design, problems = parameters.design, Problems()
    tests, now = _negative_tests(design.spec, last_negative, negative_tests), checked_time("now", now)
    last_negative = float(tests.time.max(initial=0))
    markers = [key(marker.name) for marker in design.spec.markers]
    trials = {key(marker.name): key(marker.trials) for marker in design.spec.markers if marker.trials}
    used = [*markers, *(name + BELOW_LIMIT for name in markers), *trials.values()]
    used += [key(covariate.column) for covariate in design.spec.covariates]
    records = read_history(measurements, covariates, last_negative, now, used, design.levels, problems)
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
    warn_if_far_outside(design, records)
    parameters = parameters.thin(PARAMETER_DRAWS)
    points = Points.sharing(PARTICLES, parameters, rng)
    negatives = tests if design.spec.hides_onsets else None
    return Forecast(last_negative, now, label, parameters, histories_of(design, records), points, negatives)
