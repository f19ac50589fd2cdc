"""A marker's measurements given its level m(t): their scale, their density, and new ones drawn."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, log_ndtr, stdtr

from icjm_utils.model.basis import Steps
from icjm_utils.model.spec import Marker

MAX_LOG_COUNT = 30.0  # keeps sums finite far from any data
FACTORS_IN_A_LOG = 8  # a logarithm costs far more than a product, and so few factors cannot overflow


def transform(name: str, values: np.ndarray) -> np.ndarray:
    if name == "log2p1":
        return np.log2(values + 1)
    return np.log(values) if name == "log" else np.sqrt(values) if name == "sqrt" else values


def untransform(name: str, values: np.ndarray) -> np.ndarray:
    if name == "log2p1":
        return np.exp2(values) - 1
    return np.exp(values) if name == "log" else np.maximum(values, 0) ** 2 if name == "sqrt" else values


def outside_domain(name: str, values: np.ndarray) -> np.ndarray:
    return values < 0 if name == "sqrt" else values <= {"none": -np.inf, "log": 0, "log2p1": -1}[name]


def natural_level(marker: Marker, level: np.ndarray) -> np.ndarray:
    """m(t) in the user's units: a proportion if the marker is binomial, and a mean if it is a count."""
    if marker.continuous:
        return untransform(marker.transform, level)
    return expit(level) if marker.family == "binomial" else np.exp(np.minimum(level, MAX_LOG_COUNT))


@dataclass(frozen=True)
class MarkerData:
    """One marker's measurements in time order, padded to shape (n, J); `present` marks the real ones."""

    marker: Marker
    time: np.ndarray
    value: np.ndarray  # on the model's scale
    trials: np.ndarray
    present: np.ndarray
    below: np.ndarray  # where `value` is a detection limit, under which the measurement lies
    basis: np.ndarray  # (n, J, the marker's coefficients)
    shifts: Steps  # its changing covariates, in the user's units

    def select(self, patients: Any, until: Any = np.inf) -> Self:
        present = self.present[patients] & (self.time[patients] <= until)
        used = present.any(axis=0)
        names = "time", "value", "trials", "basis"
        arrays = {name: getattr(self, name)[patients][:, used] for name in names}
        below, shifts = self.below[patients] & present, self.shifts[patients].until(until)
        return replace(self, present=present[:, used], below=below[:, used], shifts=shifts, **arrays)

    @property
    def latest(self) -> np.ndarray:
        """Each patient's last value, as a share of its trials. It is NaN if he has none."""
        values = np.pad(self.value / self.trials.clip(1), ((0, 0), (1, 0)), constant_values=np.nan)
        last = np.max(self.present * np.arange(1, values.shape[1]), axis=1, initial=0)
        return values[np.arange(len(values)), last]


def log_cdf(standardised: np.ndarray, df: float | None) -> np.ndarray:
    """Of a normal or, with `df`, of Student's t."""
    if df is None:
        return log_ndtr(standardised)
    return np.log(stdtr(df, standardised).clip(np.finfo(float).tiny))


def log_density(data: MarkerData, sigma: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Summed over each patient's measurements, on the transformed scale, with all constants.

    `sigma` has shape (D,), `coefficients` (n, D, the marker's, M), and the result (n, D, M).
    """

    def summed(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights[:, None, None, :].astype(float) @ terms)[:, :, 0]

    level, family = data.basis[:, None] @ coefficients, data.marker.family  # (n, D, J, M)
    if not data.marker.continuous:
        count, trials = data.value * data.present, data.trials * data.present
        total = summed(level, count) - gammaln(count + 1).sum(axis=1)[:, None, None]
        if family == "poisson":
            return total - summed(natural_level(data.marker, level), data.present)
        if family == "binomial":
            choices = gammaln(trials + 1) - gammaln(trials - count + 1)
            softplus = np.maximum(level, 0) + np.log(1 + np.exp(-np.abs(level)))
            return total + choices.sum(axis=1)[:, None, None] - summed(softplus, trials)
        size, count = sigma[:, None, None] ** -2, count[:, None, :, None]
        terms = gammaln(count + size) - gammaln(size) + size * np.log(size)
        return total + summed(terms - (count + size) * np.logaddexp(np.log(size), level), data.present)

    level -= data.value[:, None, :, None]
    seen, df, scale = data.present & ~data.below, data.marker.df, sigma[:, None]
    total = np.zeros_like(coefficients[:, :, 0])
    patient, visit = np.nonzero(data.below)
    np.add.at(total, patient, log_cdf(-level[patient, :, visit] / scale, df))
    squares, count = np.square(level, out=level), seen.sum(axis=1)[:, None, None]
    if df is None:
        return total - count * np.log(np.sqrt(2 * np.pi) * scale) - summed(squares, seen) / (2 * scale**2)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.sqrt(df * np.pi) * scale)
    squares *= seen[:, None, :, None] / (df * scale[..., None] ** 2)
    squares += 1
    for start in range(0, squares.shape[2], FACTORS_IN_A_LOG):
        total -= (df + 1) / 2 * np.log(squares[:, :, start : start + FACTORS_IN_A_LOG].prod(axis=2))
    return total + count * constant


def log_jacobian(data: MarkerData) -> np.ndarray:
    """What takes each patient's log density from the transformed scale to the user's, shape (n,)."""
    slopes = {
        "none": np.zeros_like(data.value),
        "log": -data.value,
        "log2p1": -data.value * np.log(2) - np.log(np.log(2)),
        "sqrt": -np.log(2 * np.where(data.value > 0, data.value, 0.5)),  # a zero has no density there
    }
    return np.sum(slopes[data.marker.transform], axis=1, where=data.present & ~data.below)


def distribution(data: MarkerData, sigma: Any, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances of a value under each measurement's, and of one under or at it. Shapes (n, J)."""
    marker, mean = data.marker, natural_level(data.marker, level)
    if marker.continuous:
        under = np.exp(log_cdf((data.value - level) / sigma, marker.df))
        return np.where(data.below, 0, under), under
    if marker.family == "binomial":
        counts = stats.binom(data.trials, mean)
    elif marker.family == "poisson":
        counts = stats.poisson(mean)
    else:
        counts = stats.nbinom(sigma**-2, 1 / (1 + mean * sigma**2))
    return counts.cdf(data.value - 1), counts.cdf(data.value)


def draw_marker(data: MarkerData, sigma: float, level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Measurements on the model's scale around m(t) = `level`."""
    marker = data.marker
    if marker.continuous:
        noise = rng.standard_t(marker.df, level.shape) if marker.df else rng.standard_normal(level.shape)
        return level + sigma * noise
    mean = natural_level(marker, level)
    if marker.family == "binomial":
        return rng.binomial(data.trials.astype(int), mean).astype(float)
    if marker.family == "negative_binomial":
        mean = mean * rng.gamma(sigma**-2, sigma**2, level.shape)
    return rng.poisson(mean).astype(float)
