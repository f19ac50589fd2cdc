"""`make replicate`: one replicate of the study again, beside the report's record of it."""

import json

import pandas as pd

from icjm_utils.errors import InputError
from icjm_utils.paper.replicate import simulation
from icjm_utils.paper.summary import replicate_table
from icjm_utils.report.folders import Folders
from icjm_utils.report.studies import Job

OTHER_PATHS = 10
LIMIT = 6.0  # in Monte Carlo SDs: by Student's t, chance alone passes it for one number in 5,000
DIAGNOSTICS = ["r_hat", "ess_bulk", "divergences", "worst", "attempts", "draws", "converged"]


def within_monte_carlo_error(reported: pd.Series, reruns: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """`reruns` are of this replicate along other paths of the sampler, and `others` are the study's rows.

    A count of biopsies may not vary among a few paths, so a twentieth of its SD between replicates is added.
    """
    numbers = reruns.drop(columns=DIAGNOSTICS).select_dtypes("float")
    error = numbers.std() * (1 + 1 / len(numbers)) ** 0.5 + others[list(numbers)].std().fillna(0) / 20
    apart = (reported[list(numbers)].astype(float) - numbers.mean()).abs()
    rounding = 1e-5 * numbers.mean().abs()
    within = apart <= LIMIT * error + rounding
    return pd.DataFrame({"apart": apart, "monte_carlo_sd": error, "within": within})


def rerun_replicate(folders: Folders, scheme: str, replicate: int) -> None:
    path = folders.reports / "tables" / "study_replicates.csv"
    study = pd.read_csv(path) if path.is_file() else pd.DataFrame(columns=["scheme", "replicate"])
    rows = study[(study.scheme == scheme) & (study.replicate == replicate)]
    if rows.empty:
        raise InputError(
            f"{path.relative_to(folders.root)} has no {scheme} replicate {replicate}. They count from 0."
        )
    reported = rows.iloc[0]
    settings = {
        "scheme": scheme,
        "truth": reported.truth,
        "seed": int(reported.seed),
        "tiny": bool(reported.tiny),
    }

    def run(**options: int) -> pd.DataFrame:
        return replicate_table([json.loads(Job(simulation, replicate, settings | options).run())])

    rerun = run().iloc[0]
    table = pd.DataFrame({"reported": reported.reindex(rerun.index), "rerun": rerun})
    table = table.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
    print(table.to_string())
    if table.reported.equals(table.rerun):
        print("The same to six digits.")
        return
    print(
        f"They differ, as they will on another processor. Sampling {OTHER_PATHS} more paths to judge by how "
        "much."
    )
    reruns = pd.concat([run(path=number + 1) for number in range(OTHER_PATHS)])
    others = study[study.scheme == scheme].reindex(columns=rerun.index)
    verdicts = within_monte_carlo_error(reported.reindex(rerun.index), reruns, others)
    if verdicts.within.all():
        print("Every difference is within Monte Carlo error.")
    else:
        print(verdicts[~verdicts.within].drop(columns="within").to_string())
        raise InputError("These are beyond Monte Carlo error. Check the commit in the report's manifest.")
