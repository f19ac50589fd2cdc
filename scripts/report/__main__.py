"""Call one function of this folder with a run's folders, as the Makefile's targets do."""

import argparse
import pkgutil
import sys

from icjm_utils.errors import InputError
from icjm_utils.report.folders import Folders

parser = argparse.ArgumentParser(prog="python -m scripts.report", description=__doc__)
parser.add_argument("function", help="such as index:write_index")
parser.add_argument("words", nargs="*", help="its further arguments")
parser.add_argument("--profile", default="standard")
parser.add_argument("--cohort", default="")
given = parser.parse_intermixed_args()
try:
    folders = Folders.of(given.profile, given.cohort)
    folders.keep_private()
    pkgutil.resolve_name(f"scripts.report.{given.function}")(folders, *given.words)
except InputError as error:
    sys.exit(f"\n{error}")
except KeyboardInterrupt:
    sys.exit("\nInterrupted. The same command resumes.")
