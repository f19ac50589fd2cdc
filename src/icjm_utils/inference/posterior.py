"""Posterior draws as an ArviZ DataTree: its layout, its summary and the verdict on convergence."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from icjm_utils.model.design import MISSING, Design
from icjm_utils.model.parameters import VARIABLES, Parameters

DIMENSIONS = {
    "beta": ("fixed_term",),
    "sigma": ("continuous_marker",),
    "covariance": ("effect", "other_effect"),
    "baseline": ("cause", "spline"),
    "log_hazard_ratio": ("cause", "hazard_term"),
    "smoothing": ("cause",),
}  # and a scalar for each of the tests' chances that is estimated
MAX_R_HAT = 1.01
MIN_ESS = 400


def labels_of(design: Design) -> dict[str, list[Any]]:
    return {
        "fixed_term": [f"{term.marker}:{term.name}" for term in design.fixed_terms],
        "continuous_marker": design.with_sigma,
        "effect": list(range(design.n_effects)),
        "other_effect": list(range(design.n_effects)),
        "cause": list(design.causes),
        "spline": list(range(1, design.n_splines + 1)),
        "hazard_term": design.hazard_terms,
    }


def names_of(design: Design) -> list[str]:
    """The population variables that this model has."""
    coords = labels_of(design)
    names = [name for name, dims in DIMENSIONS.items() if all(coords[dim] for dim in dims)]
    return [*names, *design.spec.estimated_chances]


def to_tree(design: Design, draws: Mapping[str, np.ndarray], stats: xr.Dataset | None = None) -> xr.DataTree:
    """`draws` have chain and draw as their first axes. A variable that the model lacks is left out."""
    if "chances" in draws:
        draws = {**draws, **dict(zip(design.spec.chances, np.moveaxis(draws["chances"], -1, 0), strict=True))}
    names = [name for name in names_of(design) if name in draws]
    variables = {name: (("chain", "draw", *DIMENSIONS.get(name, ())), draws[name]) for name in names}
    posterior, coords = xr.Dataset(variables), labels_of(design)
    labels = {dim: coords.get(str(dim), range(size)) for dim, size in posterior.sizes.items()}
    groups = {"posterior": posterior.assign_coords(labels)}
    return xr.DataTree.from_dict(groups if stats is None else groups | {"sample_stats": stats})


def patients_group(coefficients: np.ndarray, draws: range, ids: np.ndarray) -> xr.Dataset:
    variables = {"coefficients": (("chain", "draw", "patient", "effect"), coefficients)}
    return xr.Dataset(variables, {"draw": list(draws), "patient": ids})


def parameters_of(design: Design, tree: xr.DataTree) -> Parameters:
    posterior, coords = tree["posterior"], labels_of(design)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    sampled = names_of(design)

    def draws(name: str, known: float = 0) -> np.ndarray:
        """What was not sampled is known, or has no entries."""
        shape = (count, *(len(coords[dim]) for dim in DIMENSIONS.get(name, ())))
        return posterior[name].to_numpy().reshape(shape) if name in sampled else np.full(shape, float(known))

    chances = np.column_stack([draws(name, low) for name, (low, _) in design.spec.chances.items()])
    others = {name: draws(name) for name in VARIABLES if name != "chances"}
    return Parameters(design, chances=chances, **others)


def named_draws(parameters: Parameters, smoothing: np.ndarray | None = None, *, full: bool) -> pd.DataFrame:
    """One row for each draw, and one column for each (submodel, term)."""
    design, columns = parameters.design, {}
    for marker in design.spec.markers:
        for place, term in enumerate(design.fixed_terms):
            if term.marker == marker.name:
                columns[marker.name, term.name] = parameters.beta[:, place]
        if marker.has_sigma:
            columns[marker.name, "sigma"] = parameters.scale(marker.name)
    for k, cause in enumerate(design.causes):
        for place in np.flatnonzero(design.in_hazard[k]).tolist():
            columns[cause, design.hazard_terms[place]] = parameters.log_hazard_ratio[:, k, place]
        for place in range(design.n_splines if full else 0):
            columns[cause, f"baseline_{place + 1}"] = parameters.baseline[:, k, place]
        if full and smoothing is not None:
            columns[cause, "smoothing"] = smoothing[:, k]
    for name, chance in zip(design.spec.chances, parameters.chances.T, strict=True):
        if name in design.spec.estimated_chances:
            columns["scans" if name.startswith("scans_") else "tests", name.removeprefix("scans_")] = chance
    for place, (name, (mean, _)) in enumerate(design.gaps.items(), start=-len(design.gaps)):
        columns[MISSING, f"{name}_mean"] = mean + parameters.beta[:, place]
    sd = np.sqrt(np.diagonal(parameters.covariance, axis1=1, axis2=2))
    for j in range(design.n_effects):
        columns["effects", f"sd_{j}"] = sd[:, j]
    for j, k in itertools.combinations(range(design.n_effects if full else 0), 2):
        columns["effects", f"corr_{j}_{k}"] = parameters.covariance[:, j, k] / (sd[:, j] * sd[:, k])
    return pd.DataFrame(columns).rename_axis(columns=["submodel", "term"])


def summarise(design: Design, tree: xr.DataTree) -> pd.DataFrame:
    """Every population parameter, with 95% equal-tailed intervals and rank-normalised diagnostics."""
    posterior = tree["posterior"]
    has_smoothing = "smoothing" in posterior  # published means do not
    smoothing = posterior["smoothing"].to_numpy().reshape(-1, design.n_causes) if has_smoothing else None
    draws = named_draws(parameters_of(design, tree), smoothing, full=True)
    table = pd.DataFrame({"mean": draws.mean()})
    table[["sd", "lower", "upper", "ess_bulk", "r_hat"]] = np.nan
    if len(draws) > 1:
        table["sd"] = draws.std()
        table["lower"], table["upper"] = np.quantile(draws, [0.025, 0.975], axis=0)
    if posterior.sizes["draw"] >= 4:
        from icjm_utils.inference.chain_statistics import ChainStatistics  # ArviZ is slow to import

        chains = draws.to_numpy().T.reshape(-1, posterior.sizes["chain"], posterior.sizes["draw"])
        with np.errstate(all="ignore"):  # a stuck chain gives NaN
            table["ess_bulk"] = ChainStatistics().ess(chains)
            if posterior.sizes["chain"] > 1:
                table["r_hat"] = ChainStatistics().rhat(chains)
    return table.reset_index()


@dataclass(frozen=True)
class Diagnostics:
    """The worst value over all population parameters; NaN where there are too few chains or draws.

    `worst` names the parameter that is furthest from its limit.
    """

    r_hat: float
    ess_bulk: float
    divergences: int
    worst: str = ""

    @classmethod
    def of(cls, summary: pd.DataFrame, tree: xr.DataTree) -> Self:
        # A recalibrated fit may hold parameters at one value, but never its baseline hazards.
        held = (summary.lower == summary.upper) & ~summary.term.str.startswith("baseline_")
        rows = summary[~held]
        shortfall = np.maximum((rows.r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / rows.ess_bulk).fillna(np.inf)
        worst = rows.iloc[shortfall.argmax()]  # not idxmax, which turns all warnings off for a moment
        r_hat, ess = float(rows.r_hat.max(skipna=False)), float(rows.ess_bulk.min(skipna=False))
        divergences = int(tree["sample_stats"]["diverging"].sum())
        return cls(r_hat, ess, divergences, f"{worst.submodel} {worst.term}")

    def mixed(self, max_r_hat: float = MAX_R_HAT, min_ess: float = MIN_ESS) -> bool:
        return self.r_hat <= max_r_hat and self.ess_bulk >= min_ess

    @property
    def converged(self) -> bool:
        return self.mixed() and self.divergences == 0

    def __str__(self) -> str:
        return (
            f"{'converged' if self.converged else 'NOT CONVERGED'}: largest R-hat {self.r_hat:.3f} "
            f"(limit {MAX_R_HAT}), smallest bulk ESS {self.ess_bulk:,.0f} (limit {MIN_ESS}), "
            f"{self.divergences} divergences"
            + ("" if self.converged else f"; the worst parameter is {self.worst}")
        )
