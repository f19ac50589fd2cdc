"""One cohort of `shortcuts` under the midpoint, with enough chains to find a second mode."""

from dataclasses import replace

from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run
from icjm_utils.model.likelihood import event_factors
from icjm_utils.model.published import published_parameters
from icjm_utils.model.simulate import draw_patients, observe
from icjm_utils.paper.fitting import Result, stream, study_fit
from icjm_utils.paper.shortcuts import _modes, codings

LONG_RUN = Run(12, 2000, 400, cores=1)


def long_chains(replicate: int, method: str, truth: str, seed: int, tiny: bool) -> Result:
    true, rng = published_parameters(truth), stream(seed, replicate, "shortcuts")
    problem = Problem.of(observe(draw_patients(true, 150 if tiny else 300, rng), "clinic"), true.design.spec)
    events = codings(problem.events)[method]
    problem = replace(problem, events=events, factors=event_factors(problem.design, events))
    fit = study_fit(problem, rng, tiny, LONG_RUN)
    return {"method": method, "diagnostics": fit.diagnostics} | _modes(fit, events, true)
