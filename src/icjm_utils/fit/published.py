"""Published estimates: Yang et al.'s from the Canary PASS cohort, and Tomer's from PRIAS."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from icjm_utils.errors import require_choice
from icjm_utils.files import RESOURCES
from icjm_utils.fit.fit import Fit, load_fit
from icjm_utils.inference.posterior import to_tree
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.spec import CAUSES, load_spec

_PASS = "Yang et al., Canary PASS"
PUBLISHED = {
    "icjm1": f"{_PASS}, ICJM 1",
    "icjm2": f"{_PASS}, ICJM 2",
    "appendix": f"{_PASS}, ICJM 1 as printed in the appendix",
    **{f"mcicjm{r}": f"{_PASS}, biopsy sensitivity {r}% (arXiv 2404.09362)" for r in (60, 75, 90)},
    "prias": "Tomer, PRIAS",
}
# The mean and SD of age and of log PSA density in the authors' simulator.
COVARIATE_SPREAD = {"age": (62 - 0.125, 6.867), "psa_density": (-2.273, 0.604)}


def published_parameters(name: str) -> Parameters:
    """The posterior means, as one draw."""
    require_choice("name", name, PUBLISHED)
    values = json.loads((RESOURCES / f"{name}.json").read_text(encoding="utf-8"))
    if "design" in values:
        return Parameters.from_dict(values)
    covariance, sigma = np.array(values["covariance"]), values["psa_precision"] ** -0.5
    psa_at_entry = values["psa_beta"][0], float(np.sqrt(covariance[0, 0] + 3 * sigma**2))
    spec = load_spec("icjm2" if name == "icjm2" else "icjm1")
    if "sensitivity" in values:
        spec = replace(spec, knots="even", sensitivity=(values["sensitivity"],) * 2)
    design = Design(
        spec=spec,
        time_knots={"psa": tuple(map(float, values["time_knots"]))},
        hazard_knots=tuple(map(float, values["hazard_knots"][3:-3])),
        levels={},
        spread=COVARIATE_SPREAD | {"psa": psa_at_entry},
    )
    means = {
        "beta": values["psa_beta"] + values.get("core_beta", []),
        "sigma": [sigma],
        "covariance": covariance,
        "baseline": [values[cause]["baseline"] for cause in CAUSES],
        "log_hazard_ratio": [
            [values[cause]["log_psa_density"], *values[cause]["association"]] for cause in CAUSES
        ],
        "chances": [spec.sensitivity[0], 0],
    }
    return Parameters(design, **{name: np.array([mean], dtype=float) for name, mean in means.items()})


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
    `compare_policies`. Notebook 24 measures all this.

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


def fit_named(name: str, folder: Path = Path()) -> Fit:
    """A published fit by its name, or a saved one by its path from `folder`."""
    return published(name) if name in PUBLISHED else load_fit(folder / Path(name).expanduser())
