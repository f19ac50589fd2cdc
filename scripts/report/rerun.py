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


def rerun_replicate(folders: Folders, scheme: str, number: str) -> None:
    if not number.isdecimal():
        raise InputError("Name the replicate: make replicate SCHEME=paper NUMBER=17.")
    path = folders.reports / "tables" / "study_replicates.csv"
    study = pd.read_csv(path) if path.is_file() else pd.DataFrame(columns=["scheme", "replicate"])
    rows = study[(study.scheme == scheme) & (study.replicate == int(number))]
    if rows.empty:
        raise InputError(f"The report's {path.name} has no {scheme} replicate {number}. They count from 0.")
    reported, [settings] = rows.iloc[0], rows[["scheme", "truth", "seed", "tiny"]].to_dict("records")

    def run(**options: int) -> pd.DataFrame:
        return replicate_table([json.loads(Job(simulation, int(number), settings | options).run())])

    rerun = run().iloc[0]
    table = pd.DataFrame({"reported": reported.reindex(rerun.index), "rerun": rerun})
    table = table.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
    print(table.to_string())
    if table.reported.equals(table.rerun):
        print("The same to six digits.")
        return
    print(f"They differ, as they will on another processor. Sampling {OTHER_PATHS} more paths to judge that.")
    reruns = pd.concat([run(path=path) for path in range(1, OTHER_PATHS + 1)])
    others = study[study.scheme == scheme].reindex(columns=rerun.index)
    verdicts = within_monte_carlo_error(reported.reindex(rerun.index), reruns, others)
    if not verdicts.within.all():
        print(verdicts[~verdicts.within].drop(columns="within").to_string())
        raise InputError("These are beyond Monte Carlo error. Check the commit in the report's manifest.")
    print("Every difference is within Monte Carlo error.")
