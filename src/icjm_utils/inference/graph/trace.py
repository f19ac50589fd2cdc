"""From what `pm.sample` gave to a fit's draws, after checking that it belongs to this model and cohort."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import ancestors, clone_replace

from icjm_utils.errors import InputError, quoted
from icjm_utils.inference.graph.shortcut import QUICK_TO_COMPILE, terms_of
from icjm_utils.inference.posterior import DIMENSIONS, names_of, to_tree
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import KEPT_PATIENT_DRAWS, STATISTICS

CHECKED_DRAWS = 5
CHECKSUM = "icjm_checksum"  # of the model and its cohort; pm.sample copies it into the trace


@dataclass(frozen=True)
class Origin:
    """What `pymc_model` leaves on its model, as the attribute `icjm`, for `Fit.from_pymc`."""

    problem: Problem
    label: str
    notes: tuple[str, ...]
    terms: Mapping[str, Any]
    own_priors: tuple[str, ...]


def note_origin(
    model: Any, problem: Problem, label: str, notes: tuple[str, ...], priors: tuple[str, ...]
) -> None:
    model.icjm = Origin(problem, label, notes, terms_of(model), priors)
    content = json.dumps([problem.design.spec.to_dict(), problem.design.cohort_digest, sorted(priors)])
    pm.Data(CHECKSUM, float(zlib.crc32(content.encode())), model=model)


def origin_of(model: Any) -> Origin:
    if not isinstance(origin := getattr(model, "icjm", None), Origin):
        raise InputError(
            "model was not made by pymc_model, or is a copy such as pm.do makes, so a forecast cannot know "
            "its likelihood. Make it with pymc_model, and change it by `priors=` or by adding terms under "
            "`with model:`. The trace of an unchanged copy can be given with the original model."
        )
    return origin


def added_terms(model: pm.Model) -> list[str]:
    """Those that the user has added, after refusing any change that a forecast would not see."""
    built, now = origin_of(model).terms, terms_of(model)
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


def left_out_of_forecasts(model: pm.Model) -> list[str]:
    """A note on the variables that the user has added, if there are any."""
    if not (added := [rv.name for rv in model.free_RVs if rv.name not in origin_of(model).terms]):
        return []
    return [
        f"Forecasts leave out the added variables {quoted(added)}. That is right if they only shape a prior. "
        "If one acts on a hazard or a marker, as a centre's effect does, the forecasts are wrong: make it a "
        "covariate in the model file."
    ]


def _has_other_density(model: pm.Model, posterior: xr.Dataset, stats: xr.Dataset) -> bool:
    """Whether the sampler's record of the log density moves between draws as this model's does not."""
    recorded = next((stats[name] for name in ("logp", "lp") if name in stats), None)
    if recorded is None or any(rv.name not in posterior for rv in model.free_RVs):
        return False
    values = [rv.type(rv.name) for rv in model.free_RVs]
    coordinates = [
        transform.forward(value, *rv.owner.inputs) if (transform := model.rvs_to_transforms[rv]) else value
        for rv, value in zip(model.free_RVs, values, strict=True)
    ]
    coordinates = clone_replace(coordinates, dict(zip(model.free_RVs, values, strict=True)))
    by_value = dict(zip(model.value_vars, coordinates, strict=True))
    density = clone_replace(model.logp(), by_value, rebuild_strict=False)
    logp = pytensor.function(values, density, mode=QUICK_TO_COMPILE, on_unused_input="ignore")
    draws = np.linspace(0, posterior.sizes["draw"] - 1, CHECKED_DRAWS).astype(int)
    first_chain = [posterior[rv.name].to_numpy()[0] for rv in model.free_RVs]
    ours = np.array([logp(*(each[draw] for each in first_chain)) for draw in draws])
    theirs = recorded.to_numpy()[0, draws]
    apart = min(np.ptp(ours - theirs), np.ptp(ours + theirs))  # some samplers record the energy, its negative
    return bool(apart > 0.002 + 1e-6 * np.abs(ours).max())


def _checked_groups(model: pm.Model, idata: Any) -> tuple[xr.Dataset, xr.Dataset]:
    if not isinstance(idata, xr.DataTree) or not {"posterior", "sample_stats"} <= set(idata.children):
        raise InputError("idata has no groups posterior and sample_stats. Give what pm.sample returned.")
    groups: dict[str, Any] = {name: group.to_dataset() for name, group in idata.children.items()}
    posterior, stats = groups["posterior"], groups["sample_stats"]
    if "draw" not in posterior.dims:
        raise InputError("idata has no dimension draw. Give what pm.sample returned, or a slice of it.")
    if "chain" not in posterior.dims:
        posterior, stats = posterior.expand_dims("chain"), stats.expand_dims("chain")
    posterior, stats = posterior.transpose("chain", "draw", ...), stats.transpose("chain", "draw", ...)
    dims = model.named_vars_to_dims
    population = [rv.name for rv in model.free_RVs if "patient" not in dims.get(rv.name, ())]
    wanted = dict.fromkeys([*names_of(origin_of(model).problem.design), *population])
    if lacking := [name for name in wanted if name not in posterior]:
        raise InputError(
            f"idata lacks {quoted(lacking)}. Sample this model as it is now, and keep those in var_names."
        )
    if "diverging" not in stats:
        raise InputError("idata has no record of divergences, so it cannot be judged. Sample it with NUTS.")
    if not all(np.isfinite(posterior[name]).all() for name in wanted):
        raise InputError("idata has draws that are missing, as after an interrupted run. Sample it again.")

    coords = {dim: list(values) for dim, values in model.coords.items() if values and dim in posterior.dims}
    other = [f"its {dim} differs" for dim in coords if list(posterior[dim].values) != coords[dim]]
    checksum = groups.get("constant_data", {}).get(CHECKSUM)
    if checksum is not None and checksum.item() != model[CHECKSUM].get_value():
        other.append("its data, model file or priors differ")
    if "observed_data" in groups:
        observed = groups["observed_data"]
        other += [f"it lacks {rv.name}" for rv in model.observed_RVs if rv.name not in observed]
    if other or _has_other_density(model, posterior, stats):
        reason = other[0] if other else "its log density differs, as when a term is added after sampling"
        raise InputError(f"idata is from another model or cohort: {reason}. Sample this model as it is now.")
    return posterior, stats


def tree_of(model: pm.Model, idata: Any) -> xr.DataTree:
    """A trace from `pm.sample`, laid out as a fit's."""
    design, (posterior, stats) = origin_of(model).problem.design, _checked_groups(model, idata)
    axes = {name: ("chain", "draw", *DIMENSIONS.get(name, ())) for name in names_of(design)}
    draws = {name: posterior[name].transpose(*axes[name]).to_numpy() for name in axes}
    numbers = {dim: range(posterior.sizes[dim]) for dim in ("chain", "draw")}
    stats = stats[[name for name in STATISTICS if name in stats]]
    tree = to_tree(design, draws, stats.drop_attrs().assign_coords(numbers))
    if "coefficients" in posterior:
        kept = slice(None, None, max(1, len(numbers["chain"]) * len(numbers["draw"]) // KEPT_PATIENT_DRAWS))
        patients = posterior[["coefficients"]].assign_coords(numbers).isel(draw=kept)
        tree["patients"] = patients.rename(coefficient="effect").drop_attrs().copy(deep=True)
    return tree
