"""Yang et al.'s estimates from the Canary PASS cohort."""

import json

import numpy as np
import pandas as pd

from icjm_utils.errors import require_choice
from icjm_utils.files import RESOURCES
from icjm_utils.fit.fit import Fit
from icjm_utils.model.design import Design
from icjm_utils.model.posterior import to_tree
from icjm_utils.model.spec import CAUSES, load_spec

PUBLISHED = {"icjm1": "ICJM 1", "icjm2": "ICJM 2", "appendix": "ICJM 1 as printed in the appendix"}
# The mean and SD of age and of log PSA density in the authors' simulator.
COVARIATE_SPREAD = {"age": (62 - 0.125, 6.867), "psa_density": (-2.273, 0.604)}


def published(name: str) -> Fit:
    """The PASS posterior means as a fit with one draw: "icjm1", "icjm2" or "appendix"."""
    require_choice("name", name, PUBLISHED)
    values = json.loads((RESOURCES / f"{name}.json").read_text(encoding="utf-8"))
    covariance, sigma = np.array(values["covariance"]), values["psa_precision"] ** -0.5
    psa_at_entry = values["psa_beta"][0], float(np.sqrt(covariance[0, 0] + 3 * sigma**2))
    design = Design(
        spec=load_spec("icjm2" if name == "icjm2" else "icjm1"),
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
    }
    tree = to_tree(design, {name: np.array(mean)[None, None] for name, mean in means.items()})
    return Fit(design, tree, f"Published estimates: Yang et al., Canary PASS, {PUBLISHED[name]}")


def published_estimates(name: str) -> pd.DataFrame:
    """The summary of the authors' released draws for "icjm1" or "icjm2", laid out as `Fit.summary`."""
    return pd.read_csv(RESOURCES / f"{name}_estimates.csv")
