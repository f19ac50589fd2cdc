"""Yang et al.'s estimates from the Canary PASS cohort, as fits."""

from icjm_utils.fit.fit import Fit
from icjm_utils.inference.posterior import to_tree
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.published import PUBLISHED, published_parameters


def fit_of(parameters: Parameters, origin: str) -> Fit:
    """Given draws as one chain, with no diagnostics."""
    draws = {name: getattr(parameters, name)[None] for name in VARIABLES}
    return Fit(parameters.design, to_tree(parameters.design, draws), origin)


def published(name: str) -> Fit:
    """The PASS posterior means as a fit with one draw.

    "icjm1", "icjm2" and "appendix" are the paper's. "mcicjm60", "mcicjm75" and "mcicjm90" are the authors'
    later fits, in which a biopsy finds progression with that percentage chance.
    """
    parameters = published_parameters(name)
    return fit_of(parameters, f"Published estimates: Yang et al., Canary PASS, {PUBLISHED[name]}")
