"""The PyMC model's way to a fit: its chains, and the check that a changed model can still forecast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from icjm_utils.errors import InputError, quoted
from icjm_utils.inference.graph import build_model
from icjm_utils.inference.posterior import DIMENSIONS, names_of, to_tree
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import KEPT_PATIENT_DRAWS, STATISTICS, Run, Trace
from icjm_utils.model.design import Design


class GraphChain:
    def __init__(self, compiled: Any, design: Design, run: Run) -> None:
        self.compiled, self._design, self.finished = compiled, design, 0

    def watch(self, progress: list[Any]) -> None:
        self.finished = progress[0].finished_draws

    def parameters(self, trace: Trace, draws: int) -> dict[str, np.ndarray]:
        return {
            name: trace.variable(name, self.compiled.shapes[name])[:draws] for name in names_of(self._design)
        }

    def coefficients(self, trace: Trace, kept: range) -> np.ndarray:
        return trace.variable("coefficients", self.compiled.shapes["coefficients"])[kept]


def graph_chains(problem: Problem, ids: Sequence[str], parameterisation: str) -> Callable[[Run], GraphChain]:
    model = build_model(problem, ids, parameterisation)
    # Only whitened patients have the unit scale that PyMC's jitter assumes.
    jittered = {
        rv
        for rv in model.free_RVs
        if parameterisation == "whitened" or rv.name not in ("z", "random_coefficients")
    }
    names = [*names_of(problem.design), "coefficients"]
    return partial(
        GraphChain, nutpie.compile_pymc_model(model, var_names=names, jitter_rvs=jittered), problem.design
    )


@dataclass(frozen=True)
class Making:
    """What `pymc_model` leaves on its model, as the attribute `icjm`, for `Fit.from_pymc`."""

    design: Design
    origin: str
    notes: tuple[str, ...]
    terms: Mapping[str, Any]  # the density's random variables and potentials, by name
    own_priors: tuple[str, ...]


def terms_of(model: pm.Model) -> dict[str, Any]:
    return {term.name: term for term in (*model.basic_RVs, *model.potentials)}


def making_of(model: Any) -> Making:
    if not isinstance(making := getattr(model, "icjm", None), Making):
        raise InputError(
            "model was not made by pymc_model, or is a copy such as pm.do makes, so a forecast cannot know "
            "its likelihood. Make it with pymc_model, and change it by `priors=` or by adding terms under "
            "`with model:`."
        )
    return making


def added_terms(model: pm.Model) -> list[str]:
    """Those that the user has added, after refusing any change that a forecast would not see."""
    built, now = making_of(model).terms, terms_of(model)
    if gone := [name for name, term in built.items() if now.get(name) is not term]:
        raise InputError(
            f"The model's own terms {quoted(gone)} were removed or replaced, and a forecast would still use "
            "them. Change the model file, or a prior by pymc_model(..., priors=...)."
        )
    added = [name for name in now if name not in built]
    patients = {model[name] for name in ("z", "random_coefficients") if name in built}
    if personal := [name for name in added if patients.intersection(ancestors([now[name]]))]:
        raise InputError(
            f"The added terms {quoted(personal)} depend on the patients' own coefficients. A forecast would "
            "weigh a new patient without them, so they cannot be carried. Add a marker in the model file "
            "instead."
        )
    return added


def tree_of(model: pm.Model, idata: Any) -> xr.DataTree:
    """A trace from `pm.sample`, laid out as a fit's."""
    design = making_of(model).design
    if not isinstance(idata, xr.DataTree) or not {"posterior", "sample_stats"} <= set(idata.children):
        raise InputError("idata has no groups posterior and sample_stats. Give what pm.sample returned.")
    posterior, stats = idata["posterior"].to_dataset(), idata["sample_stats"].to_dataset()
    population = [
        rv.name for rv in model.free_RVs if "patient" not in model.named_vars_to_dims.get(rv.name, ())
    ]
    if lacking := [name for name in dict.fromkeys([*names_of(design), *population]) if name not in posterior]:
        raise InputError(
            f"idata lacks {quoted(lacking)}. Sample this model as it is now, and keep those in var_names."
        )
    if "diverging" not in stats:
        raise InputError("idata has no record of divergences, so it cannot be judged. Sample it with NUTS.")
    observed: Any = idata["observed_data"] if "observed_data" in idata.children else {}
    other = [
        dim
        for dim in model.coords
        if dim in posterior.dims and list(posterior[dim].values) != list(model.coords[dim] or ())
    ]
    other += [
        rv.name
        for rv in model.observed_RVs
        if rv.name in observed and not np.array_equal(observed[rv.name], model.rvs_to_values[rv].eval())
    ]
    if other:
        raise InputError(
            f"idata is from another model or cohort: its {quoted(other)} differ. Sample this model."
        )
    draws = {
        name: posterior[name].transpose("chain", "draw", *DIMENSIONS[name]).to_numpy()
        for name in names_of(design)
    }
    if not all(np.isfinite(values).all() for values in draws.values()):
        raise InputError(
            "idata has draws that are missing, as an interrupted run leaves them. Sample it again."
        )
    numbers = {dim: range(posterior.sizes[dim]) for dim in ("chain", "draw")}
    tree = to_tree(
        design,
        draws,
        stats[[name for name in STATISTICS if name in stats]].drop_attrs().assign_coords(numbers),
    )
    if "coefficients" in posterior:
        kept = slice(None, None, max(1, len(numbers["chain"]) * len(numbers["draw"]) // KEPT_PATIENT_DRAWS))
        patients = (
            posterior[["coefficients"]].assign_coords(numbers).isel(draw=kept).rename(coefficient="effect")
        )
        tree["patients"] = patients.drop_attrs().copy(deep=True)
    return tree
