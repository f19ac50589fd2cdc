"""A fitted model, and what can be asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icjm_utils.cohort.cohort import Cohort, event_names, notes_of
from icjm_utils.cohort.settings import COMPETING
from icjm_utils.cohort.table import MAX_PATIENTS
from icjm_utils.errors import (
    ConvergenceWarning,
    InputError,
    Problems,
    Seed,
    generator,
    require_choice,
    require_number,
    warn,
)
from icjm_utils.files import PathLike
from icjm_utils.fit import on_cohort
from icjm_utils.fit.storage import read_fit, write_fit
from icjm_utils.inference.baselines import sample_baselines
from icjm_utils.inference.posterior import Diagnostics, named_draws, parameters_of, summarise
from icjm_utils.inference.problem import Problem
from icjm_utils.model.checks import check_follow_up
from icjm_utils.model.data import arrays_of, hazard_knots
from icjm_utils.model.design import Design
from icjm_utils.model.data_warnings import warn_if_far_outside
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.model.spec import Spec
from icjm_utils.prediction.forecast import Forecast, make_forecast

RECALIBRATION_SHAPE = (4, 500)  # chains and draws, for a fit that has one draw
SAID_LITTLE = 0.6  # a posterior SD above this share of the prior's


class Fit:
    """Made by `fit_model`, `Fit.from_pymc`, `load_fit` or `published`.

    `idata` is the ArviZ DataTree, and `notes` has the text of every `DataWarning` of its making.
    """

    def __init__(self, design: Design, idata: xr.DataTree, origin: str, notes: Sequence[str] = ()) -> None:
        self._design, self.idata, self._origin, self.notes = design, idata, origin, list(dict.fromkeys(notes))

    @classmethod
    def from_pymc(cls, model: Any, idata: xr.DataTree) -> "Fit":
        """From a model of `pymc_model` and what `pm.sample` gave for it.

        Other priors, and added terms in the population's parameters, are carried and named in the label. An
        added term in the patients' own coefficients is refused, since a forecast would not see it.
        """
        from icjm_utils.inference.graph_chain import added_terms, making_of, tree_of

        making = making_of(model)
        changes = [f"own prior for {name}" for name in making.own_priors] + [
            f"added {name}" for name in added_terms(model)
        ]
        origin = making.origin + (f" ({', '.join(changes)})" if changes else "")
        return new_fit(making.design, tree_of(model, idata), origin, making.notes)

    @property
    def spec(self) -> Spec:
        return self._design.spec

    @cached_property
    def _parameters(self) -> Parameters:
        return parameters_of(self._design, self.idata)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._design, self.idata)

    @cached_property
    def diagnostics(self) -> Diagnostics | None:
        """The worst `r_hat` and `ess_bulk`, and the `divergences`; None for published estimates."""
        return Diagnostics.of(self._summary, self.idata) if "sample_stats" in self.idata.children else None

    @property
    def converged(self) -> bool:
        return self.diagnostics is None or self.diagnostics.converged

    @property
    def label(self) -> str:
        """The origin of the estimates, and a flag if the fit has not converged."""
        return self._origin + ("" if self.converged else "; FIT NOT CONVERGED")

    def __repr__(self) -> str:
        markers = ", ".join(marker.name for marker in self.spec.markers)
        lines = [
            f"ICJM of {markers} ({self._origin})",
            *([str(self.diagnostics)] if self.diagnostics else []),
        ]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    def summary(self, *, full: bool = False) -> pd.DataFrame:
        """Means, SDs, 95% intervals and diagnostics. `full` adds the baseline hazards and correlations."""
        warn_if_not_converged(self)
        main = named_draws(self._parameters.thin(1), full=False).columns
        shown = pd.MultiIndex.from_frame(self._summary[["submodel", "term"]]).isin(main) | full
        return self._summary[shown].reset_index(drop=True)

    def basis(self, times: ArrayLike, marker: str | None = None) -> np.ndarray:
        """On this fit's knots: the rows that turn a patient's coefficients into a `marker`'s level, or
        without one, those that turn the spline coefficients into a log baseline hazard."""
        times, markers = np.asarray(times, dtype=float), {entry.name: entry for entry in self.spec.markers}
        if marker is None:
            return self._design.baseline_basis(times)
        require_choice("marker", marker, markers)
        return self._design.time_basis(markers[marker], times)

    def save(self, path: PathLike, *, patients: bool = False) -> None:
        """Write netCDF. The training patients' ids and effects are left out unless `patients` is true."""
        write_fit(path, self._design, self.idata, self._origin, self.notes, patients=patients)

    def log_likelihood(
        self, cohort: Cohort, effects: pd.DataFrame | None = None, seed: Seed = 0
    ) -> pd.DataFrame:
        """Each patient's `events` and `markers` log-likelihood at the posterior means.

        Without `effects` they are integrated out, which gives log p(events | markers) and log p(markers).
        `effects` has the random effects u_i by `patient_id` (its index or a column), in the columns
        u0, u1, ... or else in order.
        """
        return on_cohort.log_likelihood(self._parameters, cohort, effects, generator(seed))

    def loo(self, cohort: Cohort, part: str = "events", seed: Seed = 0, *, progress: bool = True) -> Any:
        """ArviZ's leave-one-out result for the training `cohort`, leaving out whole patients.

        `part="events"` scores each patient's events given his markers, which any two models of a cohort
        can be compared on. "joint" scores his markers too, and "markers" those alone; `az.compare` refuses
        results that score different things.
        """
        from icjm_utils.fit.loo import loo

        require_choice("part", part, ("events", "joint", "markers"))
        if len(self._parameters) < 50 or "sample_stats" not in self.idata.children:
            raise InputError(
                f"loo needs a posterior, and this fit has {len(self._parameters)} draws. Fit the model to "
                "the cohort; for a cohort that it has not seen, use log_likelihood or validate."
            )
        if "patients" in self.idata.children and list(self.idata["patients"]["patient"].to_numpy()) != list(
            cohort.patients.patient_id
        ):
            raise InputError(
                "cohort is not the one that was fitted, so its patients cannot be left out of the fit. "
                "For new patients, use log_likelihood or validate."
            )
        warn_if_not_converged(self)
        return loo(self._parameters, cohort, part, generator(seed), progress)

    def predict(
        self,
        measurements: pd.DataFrame | None,
        covariates: Mapping[str, Any] | None = None,
        *,
        last_negative: float | None = None,
        negative_tests: ArrayLike | None = None,
        now: float,
        seed: Seed = None,
    ) -> Forecast:
        """Forecast one patient from his rows of `time` and markers. Times are in years since entry.

        Give the time of his `last_negative` test or the times of all his `negative_tests`. A model whose
        tests can miss needs them all.
        """
        warn_if_not_converged(self)
        covariates = {} if covariates is None else covariates
        return make_forecast(
            self._parameters,
            measurements,
            covariates,
            last_negative,
            negative_tests,
            now,
            generator(seed),
            self.label,
        )

    def predict_cohort(
        self, cohort: Cohort, landmark: float, window: float, seed: Seed = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Equation 8 for everyone still followed at the landmark, from nothing later than it.

        That is the chance of the primary event within the window and before the competing one, for a
        patient who has had neither. The columns are `patient_id`, `mean`, `lower` and `upper`.
        """
        warn_if_not_converged(self)
        return on_cohort.predict_cohort(self._parameters, cohort, landmark, window, generator(seed), progress)

    def recalibrate(self, cohort: Cohort, seed: Seed = None, *, progress: bool = True) -> "Fit":
        """A fit with this cohort's baseline hazards, on its own knots. Every other draw is kept as it is."""
        records, problems, held = (
            on_cohort.checked_records(self._design, cohort),
            Problems(),
            self._parameters,
        )
        check_follow_up(records, problems)
        problems.raise_any()
        warn_if_far_outside(self._design, records)
        (histories, events), notes = arrays_of(self._design, records), [*self.notes, *notes_of(cohort)]
        causes = 2 if (events.status == COMPETING).any() else 1
        if causes < self._design.n_causes:
            notes.append("The cohort has no competing events, so the recalibrated fit has one cause.")
            warn(notes[-1])
        names = event_names(cohort)
        design = replace(
            self._design, hazard_knots=hazard_knots(self.spec, events), n_causes=causes, event_names=names
        )
        held = replace(
            held,
            design=design,
            baseline=held.baseline[:, :causes],
            log_hazard_ratio=held.log_hazard_ratio[:, :causes],
        )
        chains = self.idata["posterior"].sizes["chain"]
        if len(held) == 1:
            chains, held = (
                RECALIBRATION_SHAPE[0],
                held.take(np.zeros(np.prod(RECALIBRATION_SHAPE), dtype=int)),
            )
        tree = sample_baselines(
            Problem.around(held.mean(), histories, events), held, chains, generator(seed), progress
        )
        if "sample_stats" in self.idata.children and len(self._parameters) > 1:
            tree["sample_stats"]["diverging"].data[:] |= self.idata["sample_stats"]["diverging"].data
        fit = Fit(design, tree, f"{self._origin}; recalibrated to {cohort.label}", notes)
        warn_if_not_converged(fit)
        return fit


def warn_if_not_converged(fit: Fit) -> None:
    if not fit.converged:
        warn(
            f"The fit is {fit.diagnostics}. Use draws='auto', or raise draws and, for divergences, "
            "target_accept. If that fails, simplify the model.",
            ConvergenceWarning,
        )


def new_fit(design: Design, tree: xr.DataTree, origin: str, notes: Sequence[str]) -> Fit:
    """With the warnings that only the posterior can give."""
    fit = Fit(design, tree, origin, notes)
    if design.spec.estimates_sensitivity:
        share = fit._parameters.sensitivity.std() / (np.ptp(design.spec.sensitivity) / np.sqrt(12))
        if share > SAID_LITTLE:
            fit.notes.append(
                f"The data have said little about the tests' sensitivity: its posterior SD is {share:.0%} of "
                "its prior's. The results rest on the prior's limits, so take them from a study of the test."
            )
            warn(fit.notes[-1])
    warn_if_not_converged(fit)
    return fit


def draws_of(fit: Fit) -> Parameters:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Make one with fit_model, load_fit or published.")
    return fit._parameters


def load_fit(path: PathLike) -> Fit:
    """Open what `Fit.save` wrote."""
    fit = Fit(*read_fit(path))
    warn_if_not_converged(fit)
    return fit


def simulate_cohort(fit: Fit, n: int = 300, scheme: str = "clinic", seed: Seed = None) -> Cohort:
    """Draw patients from a fit's posterior means, under the protocol of the paper's simulation study.

    Under `clinic` progression is recorded only if a biopsy finds it before treatment and censoring; under
    `paper` whenever it comes before them.
    """
    require_number("n", n, 1, MAX_PATIENTS, whole=True)
    patients = draw_patients(draws_of(fit).mean(), n, generator(seed))
    warn_if_not_converged(fit)
    return observe(patients, scheme, name=f"{scheme} scheme")
