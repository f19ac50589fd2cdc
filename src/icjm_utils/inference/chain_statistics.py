"""ArviZ's ESS and R-hat, computed without turning the user's warnings off."""

import numpy as np
from arviz_stats.base.array import BaseArray
from scipy import fft


class ChainStatistics(BaseArray):
    """ArviZ ignores every warning during its autocovariance, and two threads can make that permanent."""

    def autocov(self, ary: np.ndarray, axis: int = -1) -> np.ndarray:
        """The inverse transform of the power spectrum, padded so that no lag wraps around."""
        draws = ary.shape[axis]
        padded = fft.next_fast_len(2 * draws)
        power = np.abs(fft.rfft(ary - ary.mean(axis, keepdims=True), padded, axis)) ** 2
        return fft.irfft(power, padded, axis).take(np.arange(draws), axis) / draws
