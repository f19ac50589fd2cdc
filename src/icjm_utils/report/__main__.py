"""The commands behind the Makefile's targets."""

import argparse
import json
import sys

import pandas as pd

from icjm_utils.errors import InputError
from icjm_utils.files import write_text
from icjm_utils.report.places import Places


def _parameters(settings: list[str]) -> dict[str, str | int]:
    """From name=value, leaving out those with no value."""
    pairs = (setting.partition("=") for setting in settings)
    return {name: int(value) if value.isdecimal() else value for name, _, value in pairs if value}


def _note_cohort(places: Places) -> None:
    """Make cannot depend on a path with spaces, so it depends on this file of the cohort's checksums."""
    from icjm_utils.report.manifest import cohort_checksums

    assert places.cohort
    text, path = json.dumps(cohort_checksums(places.cohort)), places.results / "cohort.json"
    if not path.is_file() or path.read_text(encoding="utf-8") != text:
        write_text(path, text)
    print(places.run)


def _rerun_replicate(places: Places, scheme: str, replicate: int) -> None:
    from icjm_utils.paper.summary import replicate_table
    from icjm_utils.report.studies import Studies

    path = places.reports / "tables" / "study_replicates.csv"
    rows = pd.read_csv(path) if path.is_file() else pd.DataFrame(columns=["scheme", "replicate"])
    rows = rows[(rows.scheme == scheme) & (rows.replicate == replicate)]
    if rows.empty:
        raise InputError(
            f"{path.relative_to(places.root)} has no {scheme} replicate {replicate}. They count from 0."
        )
    reported = rows.iloc[0]
    job = Studies(places.studies, 1, int(reported.seed), reported.truth, bool(reported.tiny)).job(
        scheme, replicate
    )
    rerun = replicate_table([json.loads(job.run())]).iloc[0]
    table = pd.DataFrame({"reported": reported[rerun.index], "rerun": rerun})
    table = table.map(lambda value: f"{value:.6g}" if isinstance(value, float) else str(value))
    print(table.to_string())
    if table.reported.equals(table.rerun):
        print("The same to six digits.")
    else:
        print("They differ. On another processor, expect Monte Carlo error in all that depends on the fit.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m icjm_utils.report", description=__doc__)
    parser.add_argument("command", choices=["run", "html", "sync", "cohort", "replicate"])
    parser.add_argument(
        "words", nargs="*", help="run: notebook, name, parameter=value ...; replicate: scheme, number"
    )
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--cohort", default="")
    given = parser.parse_intermixed_args()
    places = Places.of(given.profile, given.cohort)
    if given.command == "run":
        from icjm_utils.report.execute import execute

        source, name, *settings = given.words
        parameters = {"profile": given.profile} | ({"cohort": str(places.cohort)} if places.cohort else {})
        execute(places.root / source, name, places, parameters | _parameters(settings))
    elif given.command == "html":
        from icjm_utils.report.site import build_report

        build_report(places)
    elif given.command == "sync":
        from icjm_utils.report.pairs import write_pair

        for source in sorted(places.root.glob("notebooks/*.py")):
            write_pair(source)
    elif given.command == "cohort":
        _note_cohort(places)
    elif len(given.words) == 2 and given.words[1].isdecimal():
        _rerun_replicate(places, given.words[0], int(given.words[1]))
    else:
        raise InputError("Name the replicate: make replicate SCHEME=paper NUMBER=17.")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"\n{error}")
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. The same command resumes.")
