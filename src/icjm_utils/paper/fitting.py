"""What every replicate of every study shares: its random streams, and its fit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.fit.published import fit_of
from icjm_utils.inference.kernel.chain import kernel_chains
from icjm_utils.inference.posterior import Diagnostics, parameters_of, summarise
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import AUTO_TUNE, Run, sample
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import Parameters

# A study averages over its fits, so each may be less precise than one that is reported alone.
STUDY_R_HAT, STUDY_ESS = 1.02, 200
RUN = Run(2, None, AUTO_TUNE, cores=1, target_accept=0.75, max_r_hat=1.016, min_ess=300)
TINY_RUN = Run(2, 40, 60, cores=1)
KEPT_DRAWS = 32

type Result = dict[str, Any]


def stream(seed: int, replicate: int, purpose: str) -> np.random.Generator:
    """Each replicate has its own independent stream for each purpose, whoever runs it and in any order."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, *purpose.encode())))


def fit_from(draws: Result) -> Fit:
    """The `draws` that a replicate kept of its fit."""
    return fit_of(Parameters.from_dict(draws), "Simulated data: a replicate's fit")


def means_of(fit: Fit) -> Result:
    """A fit's posterior means as plain data, to be the truth of a study."""
    return draws_of(fit).mean().to_dict()


@dataclass(frozen=True)
class StudyFit:
    parameters: Parameters
    summary: pd.DataFrame
    diagnostics: dict[str, Any]

    @classmethod
    def of(cls, design: Design, tree: xr.DataTree) -> Self:
        summary = summarise(design, tree)
        worst, posterior = Diagnostics.of(summary, tree), tree["posterior"]
        effort = {"attempts": tree["sample_stats"].attrs.get("attempts", 1), "draws": posterior.sizes["draw"]}
        diagnostics = vars(worst) | effort | {"converged": worst.mixed(STUDY_R_HAT, STUDY_ESS)}
        return cls(parameters_of(design, tree), summary, diagnostics)

    @property
    def log_hazard_ratios(self) -> list[Result]:
        design = self.parameters.design
        rows = self.summary[
            self.summary.submodel.isin(design.causes) & self.summary.term.isin(design.hazard_terms)
        ]
        return rows[["submodel", "term", "mean", "lower", "upper"]].to_dict("records")


def study_fit(problem: Problem, rng: np.random.Generator, tiny: bool) -> StudyFit:
    """It stops by itself, as `draws="auto"` does, and is kept whatever it shows."""
    tree = sample(problem, kernel_chains(problem, rng), TINY_RUN if tiny else RUN, rng, patients=False)
    return StudyFit.of(problem.design, tree)
