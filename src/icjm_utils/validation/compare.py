"""What personalising could buy under a fit, against the user's own protocol."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from icjm_utils.errors import InputError, Seed, generator, require_number
from icjm_utils.fit.fit import Fit, draws_of, warn_if_not_converged
from icjm_utils.model.data_warnings import warn_if_past_last_knot
from icjm_utils.model.simulate import draw_patients
from icjm_utils.prediction.effects import Points
from icjm_utils.prediction.forecast import checked_times
from icjm_utils.validation.surveillance import Clinic
from icjm_utils.validation.frontier import frontier_table
from icjm_utils.validation.policies import PRICES, Truth, follow_all, personalised_rules, score

BATCHES = 8
MOST_VISITS = 40


def _clinic(protocol: np.ndarray, interval: float) -> Clinic:
    """The protocol's times, with each gap cut into equal steps of about the interval."""
    edges = np.r_[0, protocol]
    counts = np.round(np.diff(edges) / interval).clip(1).astype(int)
    if counts.sum() > MOST_VISITS:
        raise InputError(
            f"There would be {counts.sum()} visits, over the limit of {MOST_VISITS}. Lengthen visit_interval."
        )
    steps = [np.linspace(a, b, count + 1)[1:] for a, b, count in zip(edges, protocol, counts, strict=False)]
    visits = np.concatenate([[0], *steps])
    return Clinic(visits, np.arange(len(visits)))


def compare_policies(
    fit: Fit,
    protocol: ArrayLike,
    seed: Seed = None,
    *,
    visit_interval: float | None = None,
    dropout: float = 0.1,
    patients: int = 400,
    progress: bool = True,
) -> pd.DataFrame:
    """Tests against delay under each policy, for patients drawn from the fit's posterior means.

    `protocol` has the years of your fixed tests after entry; the last is the horizon. Markers are measured,
    and a test is possible, about every `visit_interval`: by default a twentieth of the horizon. `dropout` is
    the yearly rate of leaving for other reasons than the competing event. See docs/validation.md.

    The planner knows the model that draws the patients, so this is what personalising could buy at best.
    """
    parameters, rng = draws_of(fit).mean(), generator(seed)
    times = np.unique(checked_times("protocol", protocol))
    if not len(times := times[times > 0]):
        raise InputError("protocol has no time after entry. Give the years of its tests, as in [1, 2, 4].")
    interval = times[-1] / 20 if visit_interval is None else visit_interval
    require_number("visit_interval", interval, 1e-3, 60)
    require_number("dropout", dropout, 0, 10)
    require_number("patients", patients, BATCHES, 100_000, whole=True)
    warn_if_not_converged(fit)
    warn_if_past_last_knot(parameters.design, times[-1])
    clinic = _clinic(times, interval)
    retained = np.exp(-dropout * clinic.grid)
    population = Truth.of_population(parameters, clinic, retained, rng)
    # The prices suit ten years and a risk of a half, and are moved to this horizon and risk.
    scale = 10 / times[-1] * 0.5 / max(population.risk[:, -1].mean(), 1e-6)
    prices = [scale * price for price in (0.5, *PRICES[::2], 100, 300)]
    rules, points, results = personalised_rules(population, prices), Points.draw(parameters, 256, rng), []
    for _ in tqdm(range(BATCHES), "Patients", disable=not progress, leave=False):
        drawn = draw_patients(parameters, patients // BATCHES, rng, visits=clinic.visits)
        truth = Truth.of(parameters, drawn.histories.covariates, drawn.coefficients, clinic, retained)
        paths = follow_all(parameters, drawn, clinic, rules, points)
        paths["protocol", "fixed"] = np.isin(clinic.visits, [0, *times])
        results.append(
            {"scores": score(truth, paths, population, [scale * price for price in (0.3, *PRICES, 100, 300)])}
        )
    table = frontier_table(results, at_delay_of=("protocol", "fixed")).drop(columns="replicates")
    table.attrs["label"] = f"Simulated data, drawn from the fit to: {fit.label}"
    return table
