"""Patients drawn from a fit: as a clinic would record them, or with all that is true of them."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icjm_utils.cohort.cohort import Cohort
from icjm_utils.cohort.table import LIMITS
from icjm_utils.cohort.times import checked_times
from icjm_utils.errors import require_number
from icjm_utils.fit.fit import Fit, draws_of, warn_if_unsound
from icjm_utils.model import simulate
from icjm_utils.model.data_warnings import warn_if_unobserved
from icjm_utils.model.parameters import fine_grid
from icjm_utils.prediction.forecast import STEP, true_risk
from icjm_utils.runs import Seed, generator


class SimulatedPatients:
    """Patients drawn from a fit's posterior means, with the true times that no clinic could see.

    Covariates are independent, with the training cohort's means and SDs or shares. Markers are measured about
    every three months to year 12.48, and censoring is uniform up to year 10.23, as in the paper's study.

    Parameters
    ----------
    fit : Fit
        The model that is taken for the truth.
    n : int, default 300
        The number of patients.
    seed : int, optional
        For the random numbers.

    Attributes
    ----------
    patients : DataFrame
        `patient_id`, the true `onset`, `competing_time` and `censoring_time` in years, and the covariates.
        An event that comes after year 12.48 has the time infinity.
    measurements : DataFrame
        `patient_id`, `time` and every marker at every visit, whatever happens to the patient.

    Raises
    ------
    InputError
        If `n` is not from 1 to 100,000.

    Warns
    -----
    DataWarning
        If the fit's cohort was not observed from entry to year 9, so that its hazards are extrapolated.

    Examples
    --------
    >>> men = icjm.SimulatedPatients(icjm.published("icjm1"), n=50, seed=1)
    >>> list(men.patients)
    ['patient_id', 'onset', 'competing_time', 'censoring_time', 'age', 'psa_density']
    >>> len(men.record())
    50
    """

    def __init__(self, fit: Fit, n: int = 300, seed: Seed = None) -> None:
        require_number("n", n, 1, LIMITS["patients"], whole=True)
        self._truth = draws_of(fit).mean()
        self._drawn = drawn = simulate.draw_patients(self._truth, n, generator(seed))
        warn_if_unsound(fit)
        # Few are followed past this year, so a fit that reaches it describes nearly all of their records.
        warn_if_unobserved(self._truth.design, 0, round(0.9 * 2 * simulate.MEAN_CENSORING))
        people = {"patient_id": simulate.patient_ids(n), "onset": drawn.primary_time}
        others = {name: getattr(drawn, name) for name in ("competing_time", "censoring_time")}
        self.patients = pd.DataFrame(people | others | drawn.covariates)
        visits = simulate.visits_of(drawn, True, True, np.full(n, simulate.STUDY_END))
        self.measurements = pd.DataFrame(visits)

    def record(self, scheme: str = "clinic") -> Cohort:
        """What a clinic records of them, with tests at years 0, 0.5, 1, 2 and then every second year.

        Tests miss as the model says. If it has kinds of test, each test is of any kind with equal chance.
        If it has scans, there is one each year, and a test after each suspicious one and at years 1, 4, 8 and
        12.

        Parameters
        ----------
        scheme : {"clinic", "paper"}, default "clinic"
            Under "clinic" the primary event is recorded only if a test finds it before the patient leaves.
            Under "paper", a patient whose event comes first is always followed to his next test.

        Returns
        -------
        Cohort
        """
        return simulate.observe(self._drawn, scheme, name=f"{scheme} scheme")

    def true_risk(self, times: ArrayLike) -> np.ndarray:
        """Each patient's chance of the primary event from his true effects, the competing one set aside.

        Parameters
        ----------
        times : array_like
            Years since entry, or durations.

        Returns
        -------
        ndarray
            A row for each patient and a column for each time.
        """
        times = checked_times("times", times)
        warn_if_unobserved(self._truth.design, 0, times.max())
        grid = fine_grid(np.r_[0, times], STEP)
        risk = true_risk(self._truth, self._drawn.histories.covariates, self._drawn.coefficients, grid)
        return risk[:, np.searchsorted(grid, times)]


def simulate_cohort(fit: Fit, n: int = 300, scheme: str = "clinic", seed: Seed = None) -> Cohort:
    """A cohort drawn from a fit's posterior means: ``SimulatedPatients(fit, n, seed).record(scheme)``.

    Parameters
    ----------
    fit : Fit
        The model that is taken for the truth. If it has scans, as by `Fit.assuming`, so has the cohort.
    n : int, default 300
        The number of patients.
    scheme : {"clinic", "paper"}, default "clinic"
        Under "clinic" the primary event is recorded only if a test finds it before the patient leaves.
        Under "paper" it is recorded whenever it comes first, as in the paper's simulation study.
    seed : int, optional
        For the random numbers.

    Returns
    -------
    Cohort

    Raises
    ------
    InputError
        If `n` is not from 1 to 100,000, or the scheme is unknown.

    Examples
    --------
    >>> len(icjm.simulate_cohort(icjm.published("icjm1"), n=100, seed=1))
    100
    """
    return SimulatedPatients(fit, n, seed).record(scheme)
