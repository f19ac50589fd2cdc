"""Published estimates: Yang et al.'s from the Canary PASS cohort, and Tomer's from PRIAS."""

import json
from dataclasses import replace

import numpy as np

from icjm_utils.errors import require_choice
from icjm_utils.files import RESOURCES
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.spec import CAUSES
from icjm_utils.model.spec_file import load_spec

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
