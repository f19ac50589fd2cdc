"""What the paper prints and draws: its numbers, its contrasts and its figures' looks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from icjm_utils.files import RESOURCES
from icjm_utils.fit.published import published_parameters
from icjm_utils.model.parameters import CumulativeHazard, fine_grid
from icjm_utils.model.simulate import MEAN_CENSORING, draw_covariates
from icjm_utils.plot.style import INK, RED, YEARS, Figure, draw_band, panels, styled
from icjm_utils.prediction.forecast import incidence_steps

MEN_IN_THE_STUDY = 200 * 300
# Each schedule's name in a figure, and its colour in the style's cycle.
SCHEDULES = {
    "personalised": ("Personalised", "C2"),
    "as_released": ("As released", "grey"),
    "pass": ("PASS", "C1"),
    "annual": ("Annual", "C4"),
}


def published_estimates(name: str) -> pd.DataFrame:
    """The summary of the authors' released draws for "icjm1" or "icjm2", laid out as `Fit.summary`."""
    return pd.read_csv(RESOURCES / f"{name}_estimates.csv")


def paper_claims() -> pd.DataFrame:
    """`published` is text, to keep its last digit. `check` names the evidence, unless only PASS has it."""
    return pd.read_csv(RESOURCES / "paper_claims.csv", dtype=str, keep_default_na=False)


def expected_shares(truth: str = "icjm1", patients: int = 200_000) -> pd.DataFrame:
    """The percentage of each status under the `paper` scheme, with the event times integrated out.

    `mcse` is from the patients drawn here, and `study_se` is the standard error of a study like the paper's.
    """
    true, rng = published_parameters(truth), np.random.default_rng(0)
    grid = fine_grid(np.array([0, 2 * MEAN_CENSORING]), 0.125)
    uncensored, chances = 1 - (grid[1:] + grid[:-1]) / (2 * grid[-1]), []
    for _ in range(patients // 5000):
        fixed, covariates = true.design.covariate_matrices(draw_covariates(true.design, 5000, rng), 5000)
        coefficients = true.draw_coefficients(fixed, rng).astype(np.float32)
        cumulative = (CumulativeHazard(true, cause, grid)(covariates, coefficients) for cause in (0, 1))
        hazards = [hazard[:, :, 0, 0] for hazard in cumulative]
        chances.append([uncensored @ incidence_steps(*order) for order in (hazards, hazards[::-1])])
    progressed, treated = np.hstack(chances)
    each = 100 * pd.DataFrame({"progressed": progressed, "treated": treated})
    each["censored"] = 100 - each.sum(axis=1)
    study_se = np.sqrt(each.mean() * (100 - each.mean()) / MEN_IN_THE_STUDY)
    table = pd.DataFrame({"expected": each.mean(), "mcse": each.sem(), "study_se": study_se})
    return table.reset_index(names="status")


@dataclass(frozen=True)
class Contrast:
    term: str
    label: str
    reference: float
    scale: Callable[[np.ndarray], np.ndarray]  # from clinical units to the term's

    def hazard_ratio(self, summary: pd.DataFrame, values: ArrayLike | None = None) -> pd.DataFrame:
        """By default from half the reference to twice it. One coefficient's interval gives the band."""
        values = np.linspace(0.5, 2, 61) * self.reference if values is None else np.asarray(values, float)
        row = summary.set_index(["submodel", "term"]).loc["primary", self.term]
        change = self.scale(values) - self.scale(np.array(self.reference))
        lower, upper = np.sort(np.exp(np.outer([row.lower, row.upper], change)), axis=0)
        mean = np.exp(row["mean"] * change)
        return pd.DataFrame({"value": values, "mean": mean, "lower": lower, "upper": upper})


CONTRASTS = {
    "psa": Contrast("psa:value", "PSA (ng/ml)", 5, lambda psa: np.log2(psa + 1)),
    # The rise over the past year to a PSA of 5 now.
    "change": Contrast(
        "psa:yearly_change", "PSA rise in the past year (ng/ml)", 0.3, lambda rise: np.log2(6 / (6 - rise))
    ),
    "cores": Contrast("positive_cores:value", "Core ratio (%)", 15, lambda percent: logit(percent / 100)),
}


def draw_mean_error(axes: Any, curves: pd.DataFrame, scale: float = 1) -> None:
    """Of rows of a `curve_table`, with its 95% Monte Carlo band."""
    errors = (scale * curves.error).groupby(curves.time).agg(["mean", "sem"]).fillna(0).reset_index()
    draw_band(axes, errors.eval("lower = mean - 1.96 * sem").eval("upper = mean + 1.96 * sem"), RED)
    axes.axhline(0, color=INK, linewidth=0.6)


@styled
def plot_biases(curves: pd.DataFrame) -> Figure:
    """A column for each fit of a `curve_table`: the mean error in the log hazard, and in the risk."""
    count = curves.fit.nunique()
    figure, grid = panels(2, count, min(3.5 + 2 * count, 9), 4.8, sharex=True, sharey="row")
    for (top, bottom), (fit, rows) in zip(grid.T, curves.groupby("fit", sort=False), strict=True):
        draw_mean_error(top, rows[rows.curve == "average_patient"])
        draw_mean_error(bottom, rows[rows.curve == "risk"], scale=100)
        top.set_title(fit.capitalize())
        bottom.set_xlabel(YEARS)
    grid[0, 0].set_ylabel("Average man's log hazard,\nfitted less true")
    grid[1, 0].set_ylabel("Cumulative risk, fitted less\ntrue (percentage points)")
    return figure
