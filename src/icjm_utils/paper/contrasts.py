"""The paper's effect plots: ICJM 2's progression hazard ratio between two clinical values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit


@dataclass(frozen=True)
class Contrast:
    term: str
    label: str
    reference: float
    scale: Callable[[np.ndarray], np.ndarray]  # from clinical units to the term's

    def hazard_ratio(self, summary: pd.DataFrame, values: ArrayLike | None = None) -> pd.DataFrame:
        """By default from half the reference to twice it. One coefficient's interval gives the band."""
        values = (
            np.linspace(0.5, 2, 61) * self.reference if values is None else np.asarray(values, dtype=float)
        )
        row = summary.set_index(["submodel", "term"]).loc["primary", self.term]
        change = self.scale(values) - self.scale(np.array(self.reference))
        lower, upper = np.sort(np.exp(np.outer([row.lower, row.upper], change)), axis=0)
        return pd.DataFrame(
            {"value": values, "mean": np.exp(row["mean"] * change), "lower": lower, "upper": upper}
        )


CONTRASTS = {
    "psa": Contrast("psa:value", "PSA (ng/ml)", 5, lambda psa: np.log2(psa + 1)),
    # The rise over the past year to a PSA of 5 now.
    "change": Contrast(
        "psa:yearly_change", "PSA rise in the past year (ng/ml)", 0.3, lambda rise: np.log2(6 / (6 - rise))
    ),
    "cores": Contrast("positive_cores:value", "Core ratio (%)", 15, lambda percent: logit(percent / 100)),
}
