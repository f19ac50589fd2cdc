"""A notebook's way to read earlier steps' files and write its own."""

import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
from IPython.core.getipython import get_ipython
from matplotlib.figure import Figure

from icjm_utils.cohort.cohort import Cohort, cohort_of, home_of, notes_of, register_of
from icjm_utils.cohort.settings import key
from icjm_utils.errors import InputError, collecting_warnings, warn
from icjm_utils.files import csv_text, write_file
from icjm_utils.fit.fit import Fit, load_fit
from icjm_utils.fit.fitting import fit_model
from icjm_utils.fit.published import fit_named
from icjm_utils.model.checks import read_cohort
from icjm_utils.model.spec import PACKAGED, Spec, load_spec
from icjm_utils.plot.style import STYLE, png, stamp, stamp_of
from icjm_utils.report.display import say, show, show_figure
from icjm_utils.report.folders import PYMC_SAMPLING, REPLICATES, SAMPLING, Folders
from icjm_utils.report.studies import Studies
from icjm_utils.runs import STAGE_VARIABLE

SMOKE_PATIENTS = 150
SMOKE = "SMOKE TEST, not a result."


def _this_cell() -> dict[str, int]:
    """By its execution count, from which the report finds the section that holds a result."""
    shell = get_ipython()
    return {"cell": len(shell.user_ns["In"]) - 1 if shell else 0}


def _short_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> str:
    return f"{category.__name__}: {message}\n"


class Workspace:
    """Under `make`, files wait in a staging folder until the whole notebook has run.

    Any other run writes under results/<run>/scratch, so that trying things out never touches a report.

    `sampling` has the profile's options for `fit_model`, and `pymc` those for `pm.sample`.
    """

    def __init__(self, profile: str, cohort: str = "") -> None:
        self.folders = Folders.of(profile, cohort)
        self.root, self.smoke, self.sampling = self.folders.root, profile == "smoke", SAMPLING[profile]
        self.folders.keep_private()
        self.batch = STAGE_VARIABLE in os.environ
        self.pymc = PYMC_SAMPLING[profile] | {"progressbar": not self.batch, "quiet": self.batch}
        self._out = Path(os.environ.get(STAGE_VARIABLE, self.folders.results / "scratch"))
        self._record: dict[str, Any] = {"run": {}, "outputs": {}, "findings": []}
        warnings.formatwarning = _short_warning  # type: ignore[assignment]
        warnings.filterwarnings("ignore", "Dataset.to_array is deprecated")  # inside ArviZ's plots
        mpl.rcParams.update(STYLE)
        self._save_record()
        if self.smoke:
            say(f"**{SMOKE}** The fits are tiny, and only show that the notebook runs.")

    def _target(self, path: Path) -> Path:
        return self._out / path.relative_to(self.root)

    def _save_record(self) -> None:
        """What the report's index and manifest will say of this notebook."""
        if self.batch:
            write_file(self._out / "record.json", json.dumps(self._record))

    def _write(self, name: str, content: str | bytes, caption: str, origin: str) -> Path:
        """A file of the report, which its index lists."""
        write_file(path := self._target(self.folders.reports / name), content)
        about = {"caption": caption, "origin": origin} | _this_cell()
        self._record["outputs"][path.relative_to(self._out).as_posix()] = about
        self._save_record()
        return path

    def read_model(self, default: str, model: str = "") -> Spec:
        """The model named, or else the model.yml beside the cohort's tables."""
        if model:
            return load_spec(model if model in PACKAGED else self.root / Path(model).expanduser())
        folder = self.folders.cohort or self.root / "data" / default
        path = home_of(folder) / "model.yml"
        if not path.is_file():
            remedy = "Copy data/template/model.yml there, and name your columns in it."
            raise InputError(f"There is no {path}. {remedy}")
        return load_spec(path)

    def read_cohort(self, default: str, spec: Spec | None = None) -> Cohort:
        """The user's cohort, with running numbers for its ids; or else the one in data/ called `default`."""
        if not self.folders.cohort:
            cohort = read_cohort(self.root / "data" / default, spec=spec)
            return cohort.subset(cohort.patients.patient_id[:SMOKE_PATIENTS]) if self.smoke else cohort
        with collecting_warnings():  # they can name patients, and the cohort's notes never do
            cohort = read_cohort(self.folders.cohort, spec=spec)
        for note in notes_of(cohort):
            warn(note)
        numbered = cohort_of(register_of(cohort).numbered(), notes_of(cohort))
        key_table = cohort.patients[["patient_id"]].assign(number=numbered.patients.patient_id)
        write_file(self.folders.results / "patient_numbers.csv", csv_text(key_table))
        return numbered

    @staticmethod
    def column(name: str) -> str:
        """A cohort's name for a column, whatever its letter case and spaces in a model file."""
        return key(name)

    def keep_fit(self, fit: Fit, name: str) -> None:
        """A packaged cohort's fit must converge. A user's is kept either way, and flagged where shown."""
        if not (fit.converged or self.smoke or self.folders.cohort):
            raise RuntimeError(f"The fit is {fit.diagnostics}.")
        fit.save(self._target(self.folders.results / f"{name}.nc"), patients=not self.folders.cohort)

    def load_fit(self, name: str) -> Fit:
        """The one that an earlier notebook kept, or else a new fit of the packaged model of that name."""
        built = self.folders.results / f"{name}.nc"
        for path in (built, self._target(built)):
            if path.is_file():
                return load_fit(path)
        say(f"There is no saved fit `{name}` yet, so this cell makes one. That can take a minute.")
        fit = fit_model(self.read_cohort("pass_synthetic"), name, 1, **self.sampling)
        self.keep_fit(fit, name)
        return fit

    def given_fit(self, name: str) -> Fit:
        """A published fit by its name, or a saved one by its path."""
        return fit_named(name, self.root)

    def read_table(self, name: str, target: str) -> pd.DataFrame:
        """From this profile's report, or else from the committed one. `make target` would make it."""
        path = self.folders.reports / "tables" / f"{name}.csv"
        if not path.is_file():
            say(
                f"`make {target}` has not run on this profile, so `{name}` is read from the committed report."
            )
            path = self.root / "reports/paper/tables" / path.name
        return pd.read_csv(path)

    def studies(self, replicates: int | None = None, **settings: Any) -> Studies:
        count = REPLICATES[self.folders.profile] if replicates is None else replicates
        return Studies(self.folders.studies, count, tiny=self.smoke, **settings)

    def finish(self, studies: Studies) -> None:
        """Stop the workers. The manifest gets the time of all the replicates, stored or new."""
        studies.close()
        self._record["run"]["replicates_cpu_seconds"] = round(studies.cpu_seconds)
        self._save_record()

    def _keep_figure(self, figure: Figure, name: str, caption: str, origin: str) -> bytes:
        """Gives the picture. A smoke test skips the layout, and all PDFs but the paper's."""
        if origin != stamp_of(figure):
            stamp(figure, origin)
        if self.smoke:
            figure.set_layout_engine("none")
        self._write(f"figures/{name}.png", picture := png(figure, 50 if self.smoke else 200), caption, origin)
        figure.set_layout_engine("none")  # laying out takes most of the time, so it is done once
        if not self.smoke or name.startswith("figure_"):
            figure.savefig(pdf := io.BytesIO(), format="pdf", dpi=200, metadata={"CreationDate": None})
            write_file(self._target(self.folders.reports / f"figures/{name}.pdf"), pdf.getvalue())
        plt.close(figure)  # or pyplot would show its own figures again
        return picture

    def keep(
        self,
        result: Any,
        name: str,
        caption: str,
        origin: str = "",
        *,
        digits: int = 3,
        shown: bool = True,
        origin_column: bool = True,
    ) -> None:
        """Write a table as CSV, or a figure as PNG and PDF, and show it.

        A figure of `icjm.plot` knows its `origin`. The report's index gives a table's in any case.
        """
        figure = None
        if not isinstance(result, pd.DataFrame):  # an ArviZ plot holds its figure
            figure = result if isinstance(result, Figure) else result.viz["figure"].item()
        origin = origin or (stamp_of(figure) if figure else result.attrs["label"])
        origin = f"{SMOKE} {origin}" if self.smoke else origin
        if figure is None:
            written = result.assign(origin=origin) if origin_column else result
            self._write(f"tables/{name}.csv", csv_text(written, "%.6g"), caption, origin)
            if shown:
                show(result, f"{caption} {origin}.", digits)
        else:
            picture = self._keep_figure(figure, name, caption, origin)
            if shown:
                show_figure(picture, caption, name)

    def keep_records(self, table: pd.DataFrame, name: str, caption: str, origin: str) -> Path:
        """Write a long table as Parquet, and give the file."""
        origin = f"{SMOKE} {origin}" if self.smoke else origin
        content = table.assign(origin=origin).to_parquet(compression="zstd", index=False)
        return self._write(f"tables/{name}.parquet", content, caption, origin)

    def finding(self, heading: str, text: str, figure: str = "", table: str = "", rank: int = 0) -> None:
        """Say a conclusion, and put it on the report's first page. The main ones have a `rank` from 1."""
        say(f"**{heading}** {text}")
        about = {"figure": figure, "table": table, "rank": rank} | _this_cell()
        self._record["findings"].append({"heading": heading, "text": " ".join(text.split())} | about)
        self._save_record()
