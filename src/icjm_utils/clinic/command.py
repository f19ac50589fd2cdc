"""`icjm clinic`: from a folder and its clinic.yml to a dated folder with the list and the sheets."""

import argparse
import datetime as dt
import hashlib
import itertools
import json
import logging
import os
import re
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.backends.backend_pdf import PdfPages
from pydantic import AfterValidator, BeforeValidator

from icjm_utils.clinic.consultation import Consulting, check_columns
from icjm_utils.clinic.listing import ACTIONS, listing, write_workbook
from icjm_utils.clinic.policy import PASS_PROTOCOL, ClinicPolicy
from icjm_utils.clinic.sheet import CAUTION, page
from icjm_utils.cohort.cohort import Cohort, home_of, notes_of, records_of, register_of
from icjm_utils.cohort.on_day import OnDay
from icjm_utils.cohort.settings import Headers
from icjm_utils.errors import InputError, counted, one_of, quoted
from icjm_utils.files import read_yaml, write_file, writing
from icjm_utils.fit.fit import Fit, draws_of, load_fit, warn_if_unsound
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.published import PUBLISHED, fit_named
from icjm_utils.model.checks import read_cohort
from icjm_utils.model.spec import Spec, load_spec
from icjm_utils.plot.style import STYLE
from icjm_utils.runs import progress_bar
from icjm_utils.schema import Keys, advising, within

_YEARS = "Give years in increasing order, with a point for decimals, as in [0.5, 1, 2, 4]."


def _words(given: Any) -> Any:
    """A comma between two digits may be a decimal one, so it separates only if no space does."""
    if not isinstance(given, str):
        return given
    return re.split(r",?\s+" if " " in given.strip() else ",", given.strip())


def _increasing(years: tuple[float, ...]) -> tuple[float, ...]:
    if not (np.diff(years, prepend=0) > 0).all():
        raise ValueError(_YEARS)
    return years


type Years = Annotated[
    tuple[float, ...], BeforeValidator(_words), advising(_YEARS), AfterValidator(_increasing)
]


@dataclass(frozen=True)
class ClinicFile(Keys):
    """See docs/clinic.md for each key. The command's options take the place of the first three."""

    on: str | None = None
    fit: str | None = None
    protocol: Years = PASS_PROTOCOL
    method: str | None = None
    delay_price: float | None = None
    threshold: float | None = None
    required: Years | None = None
    min_gap: float | None = None
    max_gap: float | None = None
    years_ahead: float = 5
    visit_interval: float = 0.5
    kind: str | None = None
    test_name: str | None = None
    show: Headers = field(default_factory=list)
    sheets: Annotated[int, within(0, 100_000, "whole number")] = 500

    def policy(self, spec: Spec) -> ClinicPolicy:
        names = vars(self).keys() - {"on", "fit", "show", "sheets"}
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return ClinicPolicy.checked(spec, **given)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _own_fit(cohort: Cohort, spec: Spec, path: Path) -> Fit:
    """The one that an earlier run kept, unless the model file has changed since."""
    spec = spec.for_cohort(records_of(cohort).has_scans)
    if path.is_file() and (fit := load_fit(path)).spec == spec.advised(fit.spec.points, fit.spec.knots):
        _say(f"Using the fit in {path}. Delete it to fit today's records.")
        return fit
    _say("Fitting the model")
    fit = fit_model(cohort, spec, seed=1)
    if fit.converged and not fit.failed_checks:
        fit.save(path)
    return fit


def _with_kept_price(fit: Fit, policy: ClinicPolicy, path: Path) -> ClinicPolicy:
    """A price is kept under a checksum of the fit and of the settings that decide it."""
    if policy.has_price:
        return policy
    means = json.dumps(draws_of(fit).mean().to_dict()), repr(replace(policy, test_name=None))
    name = hashlib.sha256(repr(means).encode()).hexdigest()[:16]
    kept = read_yaml(path) if path.is_file() else {}
    if name not in kept:
        _say("Finding the policy that has the protocol's mean delay")
        kept[name] = policy.priced(fit).rule.delay_price
        write_file(path, "".join(f"{name}: {price}\n" for name, price in kept.items()))
    return policy.at_price(ClinicFile.checked({"delay_price": kept[name]}, path.name).delay_price or 0)


def _shown(day: OnDay, names: list[str]) -> pd.DataFrame:
    patients, columns = day.records.patients.frame(), {}
    for name in names:
        if (column := day.records.settings.name_of(name, "patients")) not in patients:
            raise InputError(
                f"clinic.yml: show has {quoted(name)}, which is no column of the patients. "
                f"{one_of(column, list(patients)[4:])}"
            )
        columns[name] = patients[column]
    return pd.DataFrame(columns)


def _about(
    consulting: Consulting, cohort: Cohort, table: pd.DataFrame, when: str, pages: int
) -> dict[str, str]:
    fit, last_year = consulting.fit, draws_of(consulting.fit).design.hazard_knots[-1]
    counts = ", ".join(f"{words} {np.sum(table.action == action):,}" for action, words in ACTIONS.items())
    left_out = [f"{why}: {count:,}" for why, count in consulting.day.left_out.items() if count]
    about = {
        "Day": when,
        "Listed": f"{counted(len(table), 'patient')} under surveillance: {counts}. {cohort.label}.",
        "Left out": "; ".join(left_out) or "Nobody",
        "Policy": consulting.policy.in_words(consulting.tests),
        "Model": f"{fit.label}. Plans that reach past year {last_year:.0f} after entry are less certain.",
        "Sheets": f"sheets.pdf has a page for each of the first {pages:,} rows." if pages else "None.",
        "Caution": f"{CAUTION} A clinician decides.",
    }
    if not fit.converged or fit.failed_checks:
        about["Caution"] += " The model did not pass its own checks, so everyone keeps to the protocol."
    return about | {f"Note {k} on the files": note for k, note in enumerate(notes_of(cohort), start=1)}


def _write_sheets(path: Path, consulting: Consulting, places: np.ndarray, origin: str) -> None:
    found = dict(consulting.consultations(places))
    with mpl.rc_context(STYLE), PdfPages(path) as document:  # the style must hold until the fonts are written
        for place in progress_bar("Sheets", len(places), True, iterable=places):
            document.savefig(page(consulting, place, found.pop(place), origin))


def _publish(stage: Path, name: str) -> Path:
    """Under the first name that is free, so that no list replaces another."""
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := stage.with_name(name if number == 1 else f"{name}_{number}")).mkdir()
            return stage.replace(folder)
    raise AssertionError


def run_clinic(folder: Path, out: Path, given: dict[str, Any]) -> Path:
    """Everything that can be refused is checked before the fit and the price, which take time."""
    path = home_of(folder) / "clinic.yml"
    stored = read_yaml(path) if path.is_file() else {}
    if ClinicFile.checked(stored, path.name).fit not in (None, *PUBLISHED):
        stored["fit"] = str(path.parent / Path(stored["fit"]).expanduser())
    settings = ClinicFile.checked(stored | given, "The command")
    fit = fit_named(settings.fit) if settings.fit else None
    if not (fit or path.with_name("model.yml").is_file()):
        raise InputError(
            f"There is no model.yml in {path.parent}. Add one, or give --fit: icjm1, or a saved fit's path."
        )
    spec = fit.spec if fit else load_spec(path.with_name("model.yml"))
    policy, cohort = settings.policy(spec), read_cohort(folder)
    on = float(settings.on) if settings.on and re.fullmatch(r"\d+\.?\d*", settings.on) else settings.on
    day = OnDay.of(register_of(cohort), on).require_anyone()
    shown, name = _shown(day, settings.show), dt.date.today().isoformat()
    when = f"year {on:g} after each one's entry" if isinstance(on, float) else "each one's last record"
    if day.records.entry_days is not None and not isinstance(on, float):
        name = when = day.said(0, day.now[0])
    check_columns(spec, day, fit)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
        try:
            warn_if_unsound(fit := fit or _own_fit(cohort, spec, out / "fit.nc"))
            consulting = Consulting(fit, _with_kept_price(fit, policy, out / "prices.yml"), day, seed=1)
            _say(f"Planning for {counted(len(day.now), 'patient')}")
            table = listing(consulting, True)
            table = pd.concat([table[table.action == action] for action in ACTIONS])
            drawn = table.index[: settings.sheets].to_numpy()
            about = _about(consulting, cohort, table, when, len(drawn))
            write_workbook(stage / "list.xlsx", consulting, table, shown, about)
            if len(drawn):
                _say("Drawing the sheets")
                _write_sheets(stage / "sheets.pdf", consulting, drawn, cohort.label)
            _say(about["Listed"])
            return _publish(stage, name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="icjm")
    about = "List who is due for a test, with a sheet for each. Further settings go in FOLDER/clinic.yml."
    clinic = parser.add_subparsers(required=True).add_parser("clinic", help=about, description=about)
    clinic.add_argument("folder", metavar="FOLDER", type=Path, help="the register's tables")
    clinic.add_argument("--on", help="a date, such as 2026-03-02; by default today")
    clinic.add_argument("--fit", help="icjm1, or a saved fit's path; by default FOLDER/model.yml is fitted")
    clinic.add_argument("--protocol", help='the years of your fixed tests; by default "1 2 4 6 8 10"')
    clinic.add_argument("--out", type=Path, help="where each run gets its folder; by default FOLDER/lists")
    clinic.add_argument("--no-sheets", dest="sheets", action="store_const", const="0", help="the list alone")
    given = vars(parser.parse_args(arguments))
    folder, out, mask = given.pop("folder").expanduser(), given.pop("out"), os.umask(0o077)
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # a font for ids may have no bold
    warnings.formatwarning = lambda message, *_, **__: f"Note: {message}\n"
    try:
        out = out.expanduser() if out else home_of(folder) / "lists"
        print(run_clinic(folder, out, {name: value for name, value in given.items() if value}))
    except InputError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. No list was written.")
    finally:
        os.umask(mask)
