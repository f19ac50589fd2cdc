"""A fitted model, and what can be asked of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icjm_utils.cohort.cohort import Cohort, records_of
from icjm_utils.cohort.table import MAX_PATIENTS, as_text
from icjm_utils.errors import (
    ConvergenceWarning,
    InputError,
    Problems,
    quoted,
    require_choice,
    require_number,
    warn,
)
from icjm_utils.files import PathLike
from icjm_utils.fit.storage import read_fit, write_fit
from icjm_utils.model.checks import check_values
from icjm_utils.model.data import Events, histories_of
from icjm_utils.model.design import Design
from icjm_utils.model.likelihood import event_factors, event_log_likelihood, marker_log_likelihood
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.posterior import Diagnostics, named_draws, parameters_of, summarise
from icjm_utils.model.problem import Problem
from icjm_utils.model.sampling import PARAMETERISATIONS, Run, compile_pymc, sample_kernel, sample_pymc
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.model.spec import Spec, load_spec
from icjm_utils.prediction.forecast import Forecast, make_forecast

type Seed = int | np.random.SeedSequence | np.random.Generator | None


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {quoted(seed)}. Give a whole number, 0 or more.") from None


class Fit:
    """Made by `fit_model`, `load_fit` or `published`. `idata` is the ArviZ DataTree."""

    def __init__(self, design: Design, idata: xr.DataTree, origin: str) -> None:
        self._design, self.idata, self._origin = design, idata, origin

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
        return f"ICJM of {markers} ({self._origin})" + (f"\n{self.diagnostics}" if self.diagnostics else "")

    def _warn_if_not_converged(self) -> None:
        if not self.converged:
            warn(
                f"The fit is {self.diagnostics}. Raise draws or tune; for divergences, raise target_accept "
                "or simplify the model.",
                ConvergenceWarning,
            )

    def summary(self, *, full: bool = False) -> pd.DataFrame:
        """Means, SDs, 95% intervals and diagnostics. `full` adds the baseline hazards and correlations."""
        self._warn_if_not_converged()
        main = named_draws(self._parameters.thin(1), full=False).columns
        shown = pd.MultiIndex.from_frame(self._summary[["submodel", "term"]]).isin(main) | full
        return self._summary[shown].reset_index(drop=True)

    def save(self, path: PathLike, *, patients: bool = False) -> None:
        """Write netCDF. The training patients' ids and effects are left out unless `patients` is true."""
        write_fit(path, self._design, self.idata, self._origin, patients=patients)

    def log_likelihood(self, cohort: Cohort, effects: pd.DataFrame) -> pd.DataFrame:
        """Each patient's `events` and `markers` log-likelihood at the posterior means.

        `effects` has the random effects u_i by `patient_id` (its index or a column), in the columns
        u0, u1, ... or else in order.
        """
        records, problems, mean = records_of(cohort), Problems(), self._parameters.mean()
        check_values(self.spec, records, problems, self._design)
        problems.raise_any()
        ids, q = pd.Index(records.patients.places.ids, name="patient_id"), self._design.n_effects
        effects = (effects.set_index("patient_id") if "patient_id" in effects else effects).rename(
            index=as_text
        )
        names = [f"u{j}" for j in range(q)]
        effects = effects[names] if set(names) <= set(effects.columns) else effects
        if effects.shape[1] != q or not effects.index.is_unique:
            raise InputError(
                f"effects has shape {effects.shape}. Give one row a patient, with columns u0 to u{q - 1}."
            )
        values = effects.reindex(ids).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        if len(lacking := ids[~np.isfinite(values).all(axis=1)]):
            raise InputError(f"effects lacks numbers for the patients {quoted(list(lacking))}. Add them.")
        histories, factors = histories_of(self._design, records), event_factors(Events.of(records))
        coefficients = (mean.expected_coefficients(histories.fixed) + values[:, None])[..., None]
        events = event_log_likelihood(mean, factors, histories.covariates, coefficients)
        markers = marker_log_likelihood(mean, histories, coefficients)
        return pd.DataFrame({"events": events.ravel(), "markers": markers.ravel()}, index=ids)

    def predict(
        self,
        measurements: pd.DataFrame | None,
        covariates: Mapping[str, Any] | None = None,
        *,
        last_negative: float,
        now: float,
        seed: Seed = None,
    ) -> Forecast:
        """Forecast one patient from his rows of `time` and markers. Times are in years since entry."""
        self._warn_if_not_converged()
        covariates = {} if covariates is None else covariates
        return make_forecast(
            self._parameters, measurements, covariates, last_negative, now, _generator(seed), self.label
        )


def draws_of(fit: Fit) -> Parameters:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Make one with fit_model, load_fit or published.")
    return fit._parameters


def fit_model(
    cohort: Cohort,
    spec: Spec | PathLike,
    seed: Seed = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    tune: int = 500,
    cores: int | None = None,
    progress: bool = True,
    target_accept: float = 0.8,
    engine: str | None = None,
    parameterisation: str = "whitened",
) -> Fit:
    """Sample the posterior with NUTS, and warn with `ConvergenceWarning` if the chains fall short.

    `engine="pymc"` samples the PyMC model itself. The default, `"kernel"`, samples a compiled copy of its
    whitened density, several times faster. `parameterisation` may also be `centred` or `non_centred`,
    which only PyMC has. All have the same posterior.
    """
    require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
    engines = ["kernel", "pymc"] if parameterisation == "whitened" else ["pymc"]
    require_choice("engine", engine := engine or engines[0], engines)
    for name, count, most in (("chains", chains, 64), ("draws", draws, 10**6), ("tune", tune, 10**6)):
        require_number(name, count, 1, most, whole=True)
    require_number("cores", 1 if cores is None else cores, 1, 1024, whole=True)
    require_number("target_accept", target_accept, 0.1, 0.999)
    problem, rng = Problem.of(cohort, load_spec(spec)), _generator(seed)
    run = Run(chains, draws, tune, cores, target_accept, progress)
    if engine == "kernel":
        tree = sample_kernel(problem, run, rng)
    else:
        tree = sample_pymc(problem, compile_pymc(problem, parameterisation), run, rng)
    tree["patients"] = (
        tree["patients"].to_dataset().assign_coords(patient=records_of(cohort).patients.places.ids)
    )
    fit = Fit(problem.design, tree, cohort.label)
    fit._warn_if_not_converged()
    return fit


def load_fit(path: PathLike) -> Fit:
    """Open what `Fit.save` wrote."""
    fit = Fit(*read_fit(path))
    fit._warn_if_not_converged()
    return fit


def simulate_cohort(fit: Fit, n: int = 300, scheme: str = "clinic", seed: Seed = None) -> Cohort:
    """Draw patients from a fit's posterior means, under the protocol of the paper's simulation study.

    Under `clinic` progression is recorded only if a biopsy finds it before treatment and censoring; under
    `paper` whenever it comes before them.
    """
    require_number("n", n, 1, MAX_PATIENTS, whole=True)
    patients = draw_patients(draws_of(fit).mean(), n, _generator(seed))
    fit._warn_if_not_converged()
    return observe(patients, scheme, name=f"{scheme} scheme")
