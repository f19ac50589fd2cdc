"""A fitted model, and what can be asked of it."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icjm_utils.cohort.cells import as_numbers
from icjm_utils.cohort.cohort import Cohort, notes_of, records_of
from icjm_utils.cohort.times import checked_time
from icjm_utils.errors import ConvergenceWarning, InputError, require_choice, type_name, warn
from icjm_utils.files import PathLike
from icjm_utils.fit import on_cohort
from icjm_utils.fit.self_check import failed_checks, said_little, self_check
from icjm_utils.fit.storage import NOT_REFITTED, read_fit, write_fit
from icjm_utils.inference.posterior import Diagnostics, named_draws, parameters_of, summarise
from icjm_utils.inference.problem import Problem
from icjm_utils.model.data_warnings import notes_on_gaps
from icjm_utils.model.design import Design, in_words
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import MOST_POINTS, Spec, with_knots, with_known_tests
from icjm_utils.prediction.forecast import Forecast, NegativeTests, checked_negatives, make_forecast
from icjm_utils.runs import Seed, generator

AFTER_PYMC = "Give pm.sample more draws and, for divergences, a higher target_accept such as 0.95."
AFTER_RECALIBRATION = "Recalibrate a fit with more draws, or on more patients."
ENOUGH_TO_CHECK = 100  # the smallest bulk ESS


class Fit:
    """A fitted model, made by `fit_model`, `Fit.from_pymc`, `load_fit` or `published`.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws, for ArviZ, with the date `fitted_on` among the attributes of `posterior`. Its group
        `patients` has about 200 draws of each patient's fixed plus random effects. The attributes of
        `sample_stats` have the fit's checks on itself: its `integration_error`; and its
        `baseline_check` against the cohort's events, "passed" or "failed", with `advised_knots`.
    notes : list of str
        The text of every `DataWarning` of its making.
    """

    def __init__(self, design: Design, idata: xr.DataTree, origin: str, notes: Sequence[str] = ()) -> None:
        self._design, self.idata, self._origin, self.notes = design, idata, origin, list(dict.fromkeys(notes))

    @classmethod
    def from_pymc(cls, model: Any, idata: xr.DataTree) -> "Fit":
        """A fit from a model of `pymc_model` and what `pm.sample` gave for it.

        Parameters
        ----------
        model : pm.Model
            Other priors, and added terms in the population's parameters, are carried and named in the label.
        idata : xarray.DataTree
            The trace of that model as it is now.

        Returns
        -------
        Fit

        Raises
        ------
        InputError
            If the trace is from another model or cohort, or an added term depends on the patients' own
            coefficients, since a forecast would not see it.

        Warns
        -----
        DataWarning
            If variables were added, since forecasts leave them out.
        """
        from icjm_utils.inference.graph.trace import added_terms, left_out_of_forecasts, origin_of, tree_of

        origin = origin_of(model)
        changes = [f"own prior for {name}" for name in origin.own_priors]
        changes += [f"added {name}" for name in added_terms(model)]
        label = origin.label + (f" ({', '.join(changes)})" if changes else "")
        tree, notes = tree_of(model, idata), [*origin.notes, *left_out_of_forecasts(model)]
        if "residual_precision" in origin.own_priors:
            tree["sample_stats"].attrs["own_prior_for_sigma"] = 1
        return announced(new_fit(origin.problem, tree, label, notes, lambda _: AFTER_PYMC), origin.notes)

    @property
    def spec(self) -> Spec:
        """The model, as `load_spec` gives it."""
        return self._design.spec

    @cached_property
    def _parameters(self) -> Parameters:
        return parameters_of(self._design, self.idata)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        known = self.idata.encoding.pop("summary", None)
        return summarise(self._design, self.idata) if known is None else known

    @cached_property
    def diagnostics(self) -> Diagnostics | None:
        """The worst `r_hat` and `ess_bulk`, and the `divergences`; None for published estimates."""
        return Diagnostics.of(self._summary, self.idata) if "sample_stats" in self.idata.children else None

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01 and every bulk ESS at least 400, with no divergences."""
        return self.diagnostics is None or self.diagnostics.converged

    @property
    def failed_checks(self) -> list[str]:
        """The checks on itself that it failed, of "integrals", "selection", "sigma" and "baseline"."""
        return failed_checks(self.idata["sample_stats"].attrs) if self.diagnostics else []

    @property
    def label(self) -> str:
        """The origin of the estimates, and a flag if the fit has not converged or has failed a check."""
        if not self.converged:
            return f"{self._origin}; FIT NOT CONVERGED"
        return f"{self._origin}; FIT FAILED A CHECK" if self.failed_checks else self._origin

    def __repr__(self) -> str:
        markers = ", ".join(marker.name for marker in self.spec.markers)
        lines = [f"ICJM of {markers} ({self._origin})"]
        lines += [str(self.diagnostics)] if self.diagnostics else []
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    def summary(self, *, full: bool = False) -> pd.DataFrame:
        """The population's parameters, in your units and with time in years.

        Parameters
        ----------
        full : bool, default False
            Whether to add the baseline hazards' coefficients and the effects' correlations.

        Returns
        -------
        DataFrame
            `submodel`, `term`, `mean`, `sd`, the 95% equal-tailed `lower` and `upper`, `ess_bulk` and
            `r_hat`. The terms of the submodels `primary` and `competing` are log hazard ratios.
        """
        warn_if_unsound(self)
        main = named_draws(self._parameters.thin(1), full=False).columns
        shown = pd.MultiIndex.from_frame(self._summary[["submodel", "term"]]).isin(main) | full
        return self._summary[shown].reset_index(drop=True)

    def hazard_ratios(self) -> pd.DataFrame:
        """The hazard ratios in words and clinical units. A term on a log scale is given per doubling.

        Returns
        -------
        DataFrame
            The `event`, the `term` as `summary` names it, its `meaning`, and the `hazard_ratio` with its 95%
            limits `lower` and `upper`.

        Examples
        --------
        >>> icjm.published("icjm1").hazard_ratios().meaning[:2].tolist()
        ['PSA density, per doubling', 'PSA + 1, per doubling']
        """
        design, rows = self._design, []
        table, meanings = self.summary().set_index(["submodel", "term"]).sort_index(), list(in_words(design))
        for cause, place in np.argwhere(design.in_hazard).tolist():
            term, (words, size) = design.hazard_terms[place], meanings[place]
            logs = size * table.loc[(design.causes[cause], term), ["mean", "lower", "upper"]]
            rows.append([design.event_names[cause], term, words, *np.exp(logs.clip(-700, 700))])
        return pd.DataFrame(rows, columns=["event", "term", "meaning", "hazard_ratio", "lower", "upper"])

    def basis(self, times: ArrayLike, marker: str | None = None) -> np.ndarray:
        """The spline basis on this fit's knots.

        Parameters
        ----------
        times : array_like
            Years since entry, or durations, in any shape. They may be negative.
        marker : str, optional
            With a marker's name, the rows turn a patient's coefficients into its level. Without one, they
            turn the baseline's coefficients into a log baseline hazard.

        Returns
        -------
        ndarray
            With the shape of `times` and one more axis.

        Raises
        ------
        InputError
            If the model has no such marker, or the times are neither numbers nor durations.
        """
        if (years := as_numbers(pd.Series(np.ravel(times)).infer_objects())) is None:
            raise InputError("times holds neither numbers nor durations. Give years since entry.")
        times, markers = years.reshape(np.shape(times)), {entry.name: entry for entry in self.spec.markers}
        if marker is None:
            return self._design.baseline_basis(times)
        require_choice("marker", marker, markers)
        return self._design.time_basis(markers[marker], times)

    def save(self, path: PathLike, *, patients: bool = False) -> None:
        """Write a netCDF file for `load_fit`. It holds no measurements.

        Parameters
        ----------
        path : path
            A file that is there is replaced only once the new one is whole.
        patients : bool, default False
            Whether to include the training patients' ids and effects.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        write_fit(path, self._design, self.idata, self._origin, self.notes, patients=patients)

    def log_likelihood(
        self, cohort: Cohort, effects: pd.DataFrame | None = None, seed: Seed = 0
    ) -> pd.DataFrame:
        """Each patient's log-likelihood at the posterior means.

        Parameters
        ----------
        cohort : Cohort
            It need not be the one that was fitted.
        effects : DataFrame, optional
            The random effects by `patient_id` (its index or a column), in the columns `u0`, `u1`, ... or else
            in order. Without them they are integrated out, which gives log p(events | markers) and
            log p(markers).
        seed : int, default 0
            For that integration.

        Returns
        -------
        DataFrame
            `events` and `markers`, indexed by `patient_id`. Markers are on their transformed scales. For a
            patient who joined late, `events` includes minus the log of his chance of being in the cohort.

        Raises
        ------
        InputError
            If the cohort lacks what the model needs, or a patient has no effects.
        """
        return on_cohort.log_likelihood(self._parameters, cohort, effects, generator(seed))

    def loo(self, cohort: Cohort, part: str = "events", seed: Seed = 0, *, progress: bool = True) -> Any:
        """Leave out each patient in turn, by Pareto-smoothed importance sampling.

        Parameters
        ----------
        cohort : Cohort
            The one that was fitted.
        part : {"events", "joint", "markers"}, default "events"
            What is scored: the events given the markers, on which any two models of a cohort can be
            compared; both; or the markers alone.
        seed : int, default 0
            For integrating the patients' effects out.
        progress : bool, default True
            Whether to draw a progress bar in a terminal or a notebook.

        Returns
        -------
        ELPDData
            For `az.compare`, which refuses results that score different parts or patients.

        Raises
        ------
        InputError
            If the cohort is another one, or the fit is not a posterior.
        """
        from icjm_utils.fit.loo import loo

        require_choice("part", part, ("events", "joint", "markers"))
        if len(self._parameters) < 50 or "sample_stats" not in self.idata.children:
            raise InputError(
                f"loo needs a posterior, and this fit has {len(self._parameters)} draws. Fit the model to "
                "the cohort; for a cohort that it has not seen, use log_likelihood or validate."
            )
        if self.idata["posterior"].attrs.get("assumed"):
            raise InputError(f"loo needs a posterior, and {NOT_REFITTED}. Fit the model with these tests.")
        warn_if_unsound(self)
        return loo(self._parameters, cohort, part, generator(seed), progress)

    def predict(
        self,
        measurements: pd.DataFrame | None,
        covariates: Mapping[str, Any] | None = None,
        *,
        last_negative: float | None = None,
        negative_tests: NegativeTests | None = None,
        scans: pd.DataFrame | None = None,
        now: float,
        seed: Seed = None,
    ) -> Forecast:
        """Forecast one patient. Every time is in years since entry, or is a duration.

        Parameters
        ----------
        measurements : DataFrame or None
            His rows of `time` and markers. Those after `now` are left out, with a warning.
        covariates : dict or Series, optional
            His value of each covariate in the model. One that only the hazards use may be None or NaN.
        last_negative : float, optional
            The time of his last negative test, or 0 if he has had none since entry.
        negative_tests : array_like or dict, optional
            In place of that, the times of all his negative tests, which a model whose tests can miss needs.
            If it has kinds of test, give a dict such as ``{"systematic": [1, 2], "targeted": [4]}``.
        scans : DataFrame, optional
            His rows of `time` and `result`, or of a score, as in a cohort. The fit must know their accuracy,
            from its own cohort or by `assuming`.
        now : float
            The time of the forecast, by which he has not had the competing event.
        seed : int, optional
            For the Monte Carlo integration over his effects.

        Returns
        -------
        Forecast

        Raises
        ------
        InputError
            If a value cannot be used, or the rows are those of several patients.

        Examples
        --------
        >>> rows = pd.DataFrame({"time": [0, 1, 2], "psa": [4.6, 5.2, 6.3]})
        >>> man = {"age": 64, "psa_density": 0.11}
        >>> icjm.published("icjm1").predict(rows, man, last_negative=1, now=2, seed=1).now
        2.0
        """
        warn_if_unsound(self)
        tests, now = checked_negatives(self.spec, last_negative, negative_tests), checked_time("now", now)
        rows = measurements, {} if covariates is None else covariates, scans
        return make_forecast(self._parameters, rows, tests, now, generator(seed), self.label)

    def predict_cohort(
        self, cohort: Cohort, landmark: float, window: float, seed: Seed = None, *, progress: bool = True
    ) -> pd.DataFrame:
        """Forecast everyone who is in the cohort at a landmark, from nothing later than it (equation 8).

        Parameters
        ----------
        cohort : Cohort
            It need not be the one that was fitted.
        landmark : float
            Years since entry.
        window : float
            The years after the landmark.
        seed : int, optional
            For the Monte Carlo integration over the patients' effects.
        progress : bool, default True
            Whether to draw a progress bar in a terminal or a notebook.

        Returns
        -------
        DataFrame
            `patient_id`, `mean`, `lower` and `upper`: the chance of the primary event within the window and
            before the competing one, for a patient who has had neither.

        Raises
        ------
        InputError
            If nobody is followed past the landmark, or the cohort lacks what the model needs.
        """
        landmark, window = checked_time("landmark", landmark), checked_time("window", window, 1e-3)
        warn_if_unsound(self)
        stop, rng = landmark + window, generator(seed)
        return on_cohort.predict_cohort(self._parameters, cohort, landmark, stop, rng, progress)

    def recalibrate(
        self, cohort: Cohort, seed: Seed = None, *, progress: bool = True, knots: ArrayLike | None = None
    ) -> "Fit":
        """A fit with another cohort's baseline hazards, on its own knots. Every other draw is kept.

        That mends the level and the timing of the risk, and not hazard ratios that are wrong for the cohort.
        If the cohort has scans and the fit knows nothing of them, their accuracy is estimated too.

        Parameters
        ----------
        cohort : Cohort
            The local patients. Validate the result on others.
        seed : int, optional
            For the sampler.
        progress : bool, default True
            Whether to draw a progress bar in a terminal or a notebook.
        knots : array_like, optional
            The years of the baselines' interior knots, in place of the model's `hazard.knots`.

        Returns
        -------
        Fit

        Raises
        ------
        InputError
            If the cohort lacks what the model needs, or has no primary events.
        """
        posterior, rng, known = self.idata["posterior"], generator(seed), [*self.notes, *notes_of(cohort)]

        def fitted(spec: Spec) -> Fit:
            held = replace(self._parameters, design=replace(self._design, spec=spec))
            problem, tree = on_cohort.recalibrate(held, posterior.sizes["chain"], cohort, rng, progress)
            notes = ["The cohort has no competing events, so the recalibrated fit has one cause."]
            notes *= problem.design.n_causes < self._design.n_causes
            notes += notes_on_gaps(problem.design, records_of(cohort))
            if self.diagnostics and len(held) > 1:
                tree["sample_stats"]["diverging"].data[:] |= self.idata["sample_stats"]["diverging"].data
            tree["posterior"].attrs["assumed"] = posterior.attrs.get("assumed", 0)
            origin = f"{self._origin}; recalibrated to {cohort.label}"
            return new_fit(problem, tree, origin, known + notes, lambda _: AFTER_RECALIBRATION)

        spec = self.spec if knots is None else with_knots(self.spec, knots)
        return announced(taking_its_advice(fitted, spec), known)

    def assuming(
        self,
        *,
        sensitivity: float | Mapping[str, float] | None = None,
        present_at_entry: float | None = None,
        scans: dict[str, float] | None = None,
    ) -> "Fit":
        """The same fit under other assumptions about the tests, to ask "what if".

        The hazards are not refitted, as its label says. They were estimated under the old assumptions.

        Parameters
        ----------
        sensitivity : float or dict, optional
            The chance that a test finds an event that is there, or that chance for each kind of test.
        present_at_entry : float, optional
            The share of patients who have the event at entry, unseen: from 0 to under 1.
        scans : dict, optional
            The `sensitivity` and `specificity` of a scan, and the share of events that are `never_seen` by
            one.

        Returns
        -------
        Fit

        Raises
        ------
        InputError
            If none is given, or a value is out of range.

        Examples
        --------
        >>> fit = icjm.published("mcicjm75").assuming(present_at_entry=0.15)
        >>> man = {"age": 64, "psa_density": 0.11}
        >>> fit.predict(None, man, negative_tests=[], now=0).risk([0])["mean"].round(2).tolist()
        [0.15]
        """
        spec, assumed = with_known_tests(self.spec, sensitivity, present_at_entry, scans)
        tree, replaced = self.idata.copy(), set(self.spec.estimated_chances) - set(spec.estimated_chances)
        tree["posterior"] = tree["posterior"].to_dataset().drop_vars(replaced).assign_attrs(assumed=1)
        label = f"{self._origin}; assuming {assumed} ({NOT_REFITTED})"
        return Fit(replace(self._design, spec=spec), tree, label, self.notes)


def warn_if_unsound(fit: Fit) -> None:
    if not fit.converged:
        advice = fit.idata["sample_stats"].attrs.get("advice", "Fit it again with draws='auto'.")
        warn(f"The fit is {fit.diagnostics}. {advice}", ConvergenceWarning)
    elif fit.failed_checks:
        warn(f"The fit failed its check of the {' and '.join(fit.failed_checks)}. Its notes give the remedy.")


def new_fit(
    problem: Problem, tree: xr.DataTree, origin: str, notes: list[str], advice: Callable[[Diagnostics], str]
) -> Fit:
    """With the notes that only the posterior can give.

    Where the chains are far from mixed, a failed check is a possible cause of that and joins the advice.
    """
    tree["posterior"].attrs["fitted_on"] = dt.date.today().isoformat()
    fit, attributes = Fit(problem.design, tree, origin, notes), tree["sample_stats"].attrs
    assert fit.diagnostics
    mixed = fit.diagnostics.ess_bulk >= ENOUGH_TO_CHECK
    findings = list(self_check(problem, tree, mixed=mixed)) if "patients" in tree.children else []
    if not fit.converged:
        attributes["advice"] = " ".join([advice(fit.diagnostics), *findings * (not mixed)])
    fit.notes = list(dict.fromkeys([*notes, *said_little(fit.spec, tree), *findings * mixed]))
    return fit


def taking_its_advice(fitted: Callable[[Spec], Fit], spec: Spec) -> Fit:
    """A fit, made once more if its own checks ask for points or knots that the user has not set."""
    fit = fitted(spec)
    failed, found = set(fit.failed_checks), fit.idata["sample_stats"].attrs
    points = min(2 * spec.points, MOST_POINTS) if failed & {"integrals", "selection"} else spec.points
    better = spec.advised(points, tuple(found["advised_knots"]) if "baseline" in failed else spec.knots)
    if better == spec or not (fit.diagnostics and fit.diagnostics.ess_bulk >= ENOUGH_TO_CHECK):
        return fit
    changes = [f"`points: {better.points}`"] * (better.points != spec.points)
    changes += [f"`knots: {list(better.knots)}`"] * (better.knots != spec.knots)
    fit = fitted(better)
    fit.notes.append(
        f"A first fit failed its own checks, so this one was made with {' and '.join(changes)}. To spare "
        "that first fit, write the same under `hazard` in the model."
    )
    return fit


def announced(fit: Fit, known: Sequence[str]) -> Fit:
    """After a warning for each note that the user has not yet heard, and for chains that fall short."""
    for note in fit.notes:
        if note not in known:
            warn(note)
    if not fit.converged:
        warn_if_unsound(fit)
    return fit


def draws_of(fit: Fit, argument: str = "fit") -> Parameters:
    if isinstance(fit, str):
        opener = "icjm.published" if fit.isalnum() else "icjm.load_fit"
        raise InputError(f"{argument} is the name {fit!r}. Give the fit itself: {opener}({fit!r}).")
    if not isinstance(fit, Fit):
        raise InputError(f"{argument} is a {type_name(fit)}. Make one with fit_model, load_fit or published.")
    return fit._parameters


def load_fit(path: PathLike) -> Fit:
    """Open what `Fit.save` wrote, in this release or an earlier one. Nothing in the file is run.

    Parameters
    ----------
    path : path
        The netCDF file.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is missing, damaged or from a later release.
    """
    fit = Fit(*read_fit(path))
    warn_if_unsound(fit)
    return fit
