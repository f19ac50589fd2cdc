"""One patient's forecast."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from icjm_utils.cohort.history import read_history
from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import MAX_YEARS
from icjm_utils.errors import ConvergenceWarning, InputError, Problems, quoted, require_choice, warn
from icjm_utils.model.checks import check_values, warn_if_far_outside
from icjm_utils.model.data import Events, Histories, histories_of
from icjm_utils.model.design import untransform
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid
from icjm_utils.prediction.curves import STEP, incidence_steps
from icjm_utils.prediction.effects import Particles, Points, sample_effects

PARAMETER_DRAWS = 128
PARTICLES = 8192
MIN_EFFECTIVE_PARTICLES = 500
MAX_TIMES = 2000


def checked_times(name: str, times: ArrayLike) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if (
        values.ndim != 1
        or not 0 < len(values) <= MAX_TIMES
        or not ((values >= 0) & (values <= MAX_YEARS)).all()
    ):
        raise InputError(
            f"{name} is {quoted(times)}. Give 1 to {MAX_TIMES:,} times, in years from 0 to {MAX_YEARS}."
        )
    return values


def _band(times: np.ndarray, values: np.ndarray, particles: Particles) -> pd.DataFrame:
    values, weights = values.reshape(len(times), -1), particles.weights.ravel() / particles.weights.sum()
    lower, upper = np.quantile(values, [0.025, 0.975], axis=1, weights=weights, method="inverted_cdf")
    return pd.DataFrame(
        {"time": times, "mean": (values * weights).sum(axis=1), "lower": lower, "upper": upper}
    )


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Made by `Fit.predict`. Bands are 95% equal-tailed, over the parameters and the patient's effects."""

    last_negative: float
    now: float
    label: str
    _parameters: Parameters
    _history: Histories
    _points: Points

    def __repr__(self) -> str:
        return f"Forecast at year {self.now:g}, last negative at {self.last_negative:g} ({self.label})"

    def _sample(self, untreated_until: float) -> Particles:
        events = Events.event_free(np.array([self.last_negative]), untreated_until)
        particles = sample_effects(self._parameters, self._history, events, self._points)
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
        """A grid from the last negative test through `times`, and their places on it."""
        if times.max() > (last := self._parameters.design.hazard_knots[-1]):
            warn(
                f"Year {times.max():g} is past the last knot ({last:.4g}), where the training data end. "
                "The baseline hazard is held at its last value."
            )
        times = times.clip(self.last_negative)
        grid = fine_grid(np.r_[self.last_negative, min(self.now, times.max()), times], STEP)
        return grid, np.searchsorted(grid, times)

    def _cumulative(self, cause: int, grid: np.ndarray, particles: Particles) -> np.ndarray:
        return CumulativeHazard(self._parameters, cause, grid)(
            self._history.covariates, particles.coefficients
        )

    def _risks(self, times: np.ndarray) -> np.ndarray:
        grid, places = self._grid(times)
        return -np.expm1(-self._cumulative(0, grid, self._given_no_primary)[places])

    def risk(self, times: ArrayLike) -> pd.DataFrame:
        """Equation 6: the chance of the primary event by each time, if the competing one is set aside."""
        times = checked_times("times", times)
        return _probabilities(_band(times, self._risks(times), self._given_no_primary))

    def cumulative_incidence(self, times: ArrayLike) -> pd.DataFrame:
        """Equation 4: the chance of the primary event by each time and before the competing one."""
        times = checked_times("times", times)
        grid, places = self._grid(times)
        primary, competing = (self._cumulative(cause, grid, self._given_neither) for cause in (0, 1))
        since_now = (competing - competing[np.searchsorted(grid, min(self.now, grid[-1]))]).clip(0)
        incidence = np.cumulative_sum(incidence_steps(primary, since_now), axis=0, include_initial=True)
        return _probabilities(_band(times, incidence[places], self._given_neither))

    def trajectory(self, marker: str, times: ArrayLike) -> pd.DataFrame:
        """The marker's underlying level m(t) on its natural scale; a proportion, if it is binomial."""
        design, times = self._parameters.design, checked_times("times", times)
        names = [entry.name for entry in design.spec.markers]
        require_choice("marker", marker, names)
        entry, block = design.spec.markers[names.index(marker)], design.blocks[names.index(marker)]
        level = design.time_basis(entry, times) @ self._given_no_primary.coefficients[0, :, block]
        band = _band(times, np.moveaxis(level, 1, 0), self._given_no_primary)
        scaled = band[["mean", "lower", "upper"]].to_numpy()
        band[["mean", "lower", "upper"]] = (
            expit(scaled) if entry.trials else untransform(entry.transform, scaled)
        )
        return band

    def monte_carlo_error(self, times: ArrayLike) -> np.ndarray:
        """The standard error of the mean `risk`, as if the points were independent, which overstates it."""
        risks, particles = self._risks(checked_times("times", times))[:, 0], self._given_no_primary
        means = np.vecdot(risks, particles.weights[0])
        if len(self._parameters) >= 8:  # the draws' means then show both kinds of error
            return means.std(axis=1, ddof=1) / np.sqrt(len(self._parameters))
        variance = np.vecdot(np.square(risks - means[..., None]), particles.weights[0]).mean(axis=1)
        return np.sqrt(variance / (particles.efficiency[0] * particles.weights.size))


def _probabilities(band: pd.DataFrame) -> pd.DataFrame:
    """Rounding in the weighted sum must not carry a certain event past one."""
    return band.assign(**{name: band[name].clip(0, 1) for name in ("mean", "lower", "upper")})


def mean_risk(forecast: Forecast, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid through `times`, and the mean of equation 6 on it."""
    grid, particles = forecast._grid(times)[0], forecast._given_no_primary
    risks = -np.expm1(-forecast._cumulative(0, grid, particles))
    return grid, np.vecdot(risks, particles.weights).mean(axis=(1, 2))


def make_forecast(
    parameters: Parameters,
    measurements: pd.DataFrame | None,
    covariates: Mapping[str, Any],
    last_negative: float,
    now: float,
    rng: np.random.Generator,
    label: str,
) -> Forecast:
    design, problems = parameters.design, Problems()
    markers = [key(marker.name) for marker in design.spec.markers]
    trials = [key(marker.trials) for marker in design.spec.markers if marker.trials]
    used = [*markers, *trials, *(key(covariate.column) for covariate in design.spec.covariates)]
    records = read_history(measurements, covariates, last_negative, now, used, design.levels, problems)
    columns = records.measurements.values
    absent = [name for name in markers if name not in columns] if len(records.owner) else []
    if len(absent) < len(markers):  # with no marker at all, the columns are more likely misnamed
        for name in [
            *absent,
            *(key(m.trials) for m in design.spec.markers if m.trials and key(m.name) in absent),
        ]:
            columns.setdefault(name, np.full(len(records.owner), np.nan))
    check_values(design.spec, records, problems, design)
    problems.raise_any()
    if records.left_out:
        warn(records.left_out)
    if absent:
        warn(f"The measurements have no column {' or '.join(map(quoted, absent))}; it is not used.")
    warn_if_far_outside(design, records)
    parameters = parameters.thin(PARAMETER_DRAWS)
    points = Points.draw(parameters, 2 ** int(np.log2(PARTICLES / len(parameters))), rng)
    return Forecast(
        float(last_negative), float(now), label, parameters, histories_of(design, records), points
    )
