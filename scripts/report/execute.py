"""Run one notebook by papermill, so that only a run that finished leaves files that look finished."""

import json
import logging
import os
import re
import shutil
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jupytext
import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from icjm_utils.errors import InputError, one_of
from icjm_utils.files import write_file
from icjm_utils.report.folders import Folders
from icjm_utils.runs import STAGE_VARIABLE

# By default, Python's search for garbage takes a tenth of the time of importing and of compiling.
KERNEL_OPTIONS = [
    "--IPKernelApp.log_level=CRITICAL",
    "--IPKernelApp.code_to_run=import gc; gc.set_threshold(50_000)",
]


def write_pairs(folders: Folders) -> None:
    """An `.ipynb` for each `.py` that lacks one.

    Git ignores it, since its outputs may hold patients' data.
    """
    for source in folders.root.glob("notebooks/[!.]*.py"):
        if not (paired := source.with_suffix(".ipynb")).exists():
            jupytext.write(jupytext.read(source), paired)
            shutil.copystat(source, paired)  # JupyterLab refuses a notebook that is newer than its source


def _literal(path: Path) -> str:
    """papermill takes braces in a path for the name of a parameter."""
    return str(path).replace("{", "{{").replace("}", "}}")


def _tidy(notebook: Any, folders: Folders) -> str:
    """Without time stamps or this machine's paths."""
    notebook.metadata = {name: notebook.metadata[name] for name in ("kernelspec", "language_info")}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {"tags": []} | {
            key: cell.metadata[key] for key in {"tags", "jupyter"} & set(cell.metadata)
        }
        if "injected-parameters" in cell.metadata["tags"] and folders.cohort:
            path = r'^((?:cohort|fit) = )(?:\(\s*)?".*/(.*")(?:\s*\))?'
            cell.source = re.sub(path, r'\1".../\2', cell.source, flags=re.M)
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = output.text.replace(f"{folders.root}{os.sep}", "").replace(sys.prefix, "...")
    return nbformat.writes(notebook) + "\n"


def _note_sections(notebook: Any, results: list[dict[str, Any]]) -> None:
    """Each result's `cell` gives way to its `section`: the last heading before that cell."""
    heading, sections = "", {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            heading = [heading, *re.findall(r"^##+ (.*)", cell.source, flags=re.M)][-1]
        else:
            sections[cell.execution_count] = heading
    for result in results:
        result["section"] = sections[result.pop("cell")]


def _publish(stage: Path, root: Path) -> list[str]:
    paths = sorted(path.relative_to(stage) for path in stage.glob("re*/**/*.*"))  # reports and results
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(stage / path, root / path)
    return [path.as_posix() for path in paths]


def _parameters(folders: Folders, settings: Iterable[str]) -> dict[str, str | int]:
    """From name=value, leaving out those with no value."""
    pairs = [setting.split("=", 1) for setting in (f"profile={folders.profile}", *settings)]
    given = {name: int(text) if text.isdecimal() and name != "fit" else text for name, text in pairs if text}
    return given | ({"cohort": str(folders.cohort)} if folders.cohort else {})


def execute(folders: Folders, notebook_file: str, name: str, *settings: str) -> None:
    """Write reports/<run>/notebooks/<name>.ipynb last of all, since it is the file that Make looks at."""
    source, parameters = folders.root / notebook_file, _parameters(folders, settings)
    executed, stage = folders.reports / "notebooks" / f"{name}.ipynb", folders.results / "unfinished" / name
    record, listing = (folders.results / "records" / f"{name}.{suffix}" for suffix in ("json", "outputs"))
    shutil.rmtree(stage, ignore_errors=True)
    write_file(stage / "source.ipynb", nbformat.writes(jupytext.read(source)))
    known = papermill.inspect_notebook(_literal(stage / "source.ipynb"))
    for parameter in parameters.keys() - known.keys():  # papermill itself would only warn
        raise InputError(f"{source.name} has no parameter {parameter!r}. {one_of(parameter, known)}")
    for stale in (executed, record, listing):
        stale.unlink(missing_ok=True)

    # JUPYTER_PATH puts this environment's kernel ahead of any that the user has called python3.
    os.environ.update({STAGE_VARIABLE: str(stage), "JUPYTER_PATH": str(Path(sys.prefix, "share", "jupyter"))})
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    started = time.perf_counter()
    try:
        notebook = papermill.execute_notebook(
            _literal(stage / "source.ipynb"),
            _literal(stage / "partial.ipynb"),
            parameters=parameters,
            cwd=str(source.parent),
            progress_bar=False,
            request_save_on_cell_execute=False,
            stderr_file=sys.stderr,
            extra_arguments=KERNEL_OPTIONS,
            shutdown_kernel="immediate",  # its files are all written, and Python takes a second to exit
        )
    except papermill.PapermillExecutionError as error:
        where = (stage / "partial.ipynb").relative_to(folders.root)
        fault = f"{name} stopped with {error.ename}: {error.evalue}"
        raise InputError(f"{fault}\nThe run so far is in {where}.") from None
    except DeadKernelError:
        raise InputError(
            f"{name} stopped because its Python was killed, most often for lack of memory. "
            "Close other programs, or run one thing at a time: make all JOBS=1 WORKERS=1."
        ) from None
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if any(cell.metadata.papermill["status"] != "completed" for cell in code):
        raise InputError(f"{name} was stopped before its end. Run it again.")
    seconds, outputs = time.perf_counter() - started, _publish(stage, folders.root)
    noted = json.loads((stage / "record.json").read_bytes())
    shown = {key: value for key, value in parameters.items() if key not in ("cohort", "scheduler", "fit")}
    noted["run"] = {"parameters": shown, "seconds": round(seconds, 1)} | noted["run"]
    _note_sections(notebook, [*noted["findings"], *noted["outputs"].values()])
    write_file(record, json.dumps(noted))
    write_file(listing, "\n".join(outputs) + "\n")
    write_file(executed, _tidy(notebook, folders))
    shutil.rmtree(stage)
    print(f"Finished {name} in {seconds:.0f} s: {executed.relative_to(folders.root)}")
