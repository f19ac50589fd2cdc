"""The commands behind the Makefile's targets."""

import argparse
import json
import os
import sys
from pathlib import Path

from icjm_utils.errors import InputError
from icjm_utils.files import write_text
from icjm_utils.report.folders import Folders

TAKE_A_FIT = ("30_own_cohort", "31_own_model")


def _parameters(settings: list[str]) -> dict[str, str | int]:
    """From name=value, leaving out those with no value."""
    pairs = (setting.partition("=") for setting in settings)
    return {name: int(value) if value.isdecimal() else value for name, _, value in pairs if value}


def _note_cohort(folders: Folders, fit: str) -> None:
    """Make cannot depend on a path with spaces, so it depends on a file of checksums."""
    from scripts.report.index import checksum, cohort_checksums

    assert folders.cohort
    saved = folders.root / Path(fit).expanduser()
    inputs = cohort_checksums(folders.cohort) | {"": checksum(saved) if saved.is_file() else fit}
    inputs[" by"] = os.environ.get("ICJM_BY", "")
    text, path = json.dumps(inputs), folders.results / "cohort.json"
    if not path.is_file() or path.read_text(encoding="utf-8") != text:
        write_text(path, text)
    print(folders.run)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.report", description=__doc__)
    parser.add_argument("command", choices=["run", "index", "html", "pairs", "cohort", "replicate"])
    parser.add_argument(
        "words", nargs="*", help="run: notebook, name, parameter=value ...; replicate: scheme, number"
    )
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--cohort", default="")
    parser.add_argument("--fit", default="")
    given = parser.parse_intermixed_args()
    folders = Folders.of(given.profile, given.cohort)
    folders.keep_private()
    if given.command == "run":
        from scripts.report.execute import execute

        source, name, *settings = given.words
        parameters = {"profile": given.profile} | ({"cohort": str(folders.cohort)} if folders.cohort else {})
        parameters |= {"fit": given.fit} if given.fit and name in TAKE_A_FIT else {}
        execute(folders.root / source, name, folders, parameters | _parameters(settings))
    elif given.command == "index":
        from scripts.report.index import write_index

        write_index(folders)
    elif given.command == "html":
        from scripts.report.site import build_site

        build_site(folders)
    elif given.command == "pairs":
        from scripts.report.execute import write_pairs

        write_pairs(folders.root / "notebooks")
    elif given.command == "cohort":
        _note_cohort(folders, given.fit)
    elif len(given.words) == 2 and given.words[1].isdecimal():
        from scripts.report.rerun import rerun_replicate

        rerun_replicate(folders, given.words[0], int(given.words[1]))
    else:
        raise InputError("Name the replicate: make replicate SCHEME=paper NUMBER=17.")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"\n{error}")
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. The same command resumes.")
