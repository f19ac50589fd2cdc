"""Published estimates, as fits."""

from icjm_utils.fit.fit import Fit
from icjm_utils.inference.posterior import to_tree
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.published import PUBLISHED, published_parameters


def fit_of(parameters: Parameters, origin: str) -> Fit:
    """Given draws as one chain, with no diagnostics."""
    draws = {name: getattr(parameters, name)[None] for name in VARIABLES}
    return Fit(parameters.design, to_tree(parameters.design, draws), origin)


def published(name: str) -> Fit:
    """A published model's posterior means, as a fit with one draw. Its bands leave out their uncertainty.

    Each describes the patients that it was fitted to. Canary PASS kept only men whose confirmatory biopsy
    was negative, so its models should not be used from diagnosis. "icjm1" puts the first year's risk at
    1%, where seven real cohorts saw 14 to 41%. That selection is enough to explain the gap, though without
    the PASS records it cannot be proved to. From diagnosis, its schedules find progression much later than
    they predict. "prias" describes the men of PRIAS from diagnosis on, and has no risk of treatment.

    Before you plan for your own patients, `validate` the model on them, and set it beside your protocol with
    `compare_policies`. Notebook 12 measures all this.

    Parameters
    ----------
    name : str
        "icjm1" (marker `psa`; covariates `age` and `psa_density`), "icjm2" (also `positive_cores` of
        `total_cores`) or "appendix" (ICJM 1 as its appendix prints it) for Yang et al.'s fits to Canary
        PASS. "mcicjm60", "mcicjm75" or "mcicjm90" for their later fits of ICJM 1, in which a biopsy finds
        progression with that percentage chance. "prias" for Tomer's fit to PRIAS, with the markers `psa`
        and `dre` (1 for a palpable tumour), the covariate `age`, and no competing event.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the name is unknown.

    Examples
    --------
    >>> icjm.published("prias").label
    'Published estimates: Tomer, PRIAS'
    """
    return fit_of(published_parameters(name), f"Published estimates: {PUBLISHED[name]}")
