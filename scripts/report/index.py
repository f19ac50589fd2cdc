"""The report's first page, its gallery and its manifest, from what each notebook recorded."""

import hashlib
import html
import json
import os
import platform
import re
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

import nbformat
import pandas as pd

from icjm_utils.cohort.cohort import home_of
from icjm_utils.cohort.formats import SUFFIXES
from icjm_utils.files import listed, unshield, write_file
from icjm_utils.report.display import package_versions, plain, table_html
from icjm_utils.report.folders import REPLICATES, SAMPLING, Folders

PAPER_ITEM = re.compile(r"(figure|table)_(s?\d[ab]?)")
_METHOD = (
    "Men on active surveillance for prostate cancer have frequent PSA tests and occasional biopsies, and "
    "their progression is known only to lie between two biopsies. Yang et al.'s joint model (the ICJM) turns "
    "a man's history into his risk of progression, allowing for those intervals and for early treatment. A "
    "schedule then places his biopsies to balance their number against the delay in finding progression."
)
_ABOUT_THE_FINDINGS = (
    "The records of the paper's cohort, Canary PASS, are not public. So the findings rest on patients "
    "simulated from published estimates, unless they name a real cohort. An MCSE is a Monte Carlo standard "
    "error."
)
INPUTS = ("data/pass_synthetic", "data/pbc", "data/prias", "src/icjm_utils/resources")
CODE = ("src", "notebooks", "data", "requirements.lock")


def _order(path: str) -> tuple[bool, bool, str]:
    """The paper's items in its order, then the compendium's own."""
    name = Path(path).stem
    return not PAPER_ITEM.fullmatch(name), "_s" in name, name


def title_of(notebook: Any, name: str) -> str:
    variant = re.search(r"icjm(\d)$", name)
    return notebook.cells[0].source.splitlines()[0].lstrip("# ") + (f": ICJM {variant[1]}" if variant else "")


def about(notebook: Any) -> tuple[str, ...]:
    """Its group, its reading time and its question, from the line under its title."""
    found = re.search(r"\*\*([\w ]+), (\d+ minutes)\.\*\* (.*?)\n\n", notebook.cells[0].source, re.DOTALL)
    assert found, "A notebook's first cell says, as in **The paper, 5 minutes.**, what it is for."
    return tuple(" ".join(part.split()) for part in found.groups())


def by_group(notebooks: dict[str, Any]) -> dict[str, list[str]]:
    """The names are in the order of reading."""
    return {group: list(names) for group, names in groupby(notebooks, lambda name: about(notebooks[name])[0])}


def _name(path: str) -> str:
    """Such as "Table S2", as a reader would search for it."""
    stem = Path(path).stem
    if match := PAPER_ITEM.fullmatch(stem):
        return f"{match[1].title()} {match[2].replace('s', 'S')}"
    return stem.replace("_", " ").capitalize()


def _section_link(result: dict[str, Any]) -> str:
    """With the anchor that Jupyter gives a heading."""
    name, section = result["notebook"], result.get("section", "")
    anchor = f"#{quote(section.replace(' ', '-'))}" if section else ""
    return f"[Notebook {name[:2]}{f': {section}' if section else ''}](notebooks/{name}.ipynb{anchor})"


def picture(path: str, caption: str) -> str:
    """It opens at full size."""
    return f'<a href="{path}"><img src="{path}" srcset="{path} 2x" alt="{html.escape(caption)}"></a>'


def _figure(path: str, about: dict[str, Any]) -> str:
    caption = f"{plain(about['caption'])} {plain(about['origin'])}."
    return f"<p>{picture(path, about['caption'])}</p>\n\n<small>{caption}</small>"


# Each of the next functions gives a page's paragraphs.


def _findings(heading: str, findings: list[dict[str, Any]], outputs: dict[str, Any]) -> Iterator[str]:
    yield from [f"## {heading}"] * bool(findings)
    for finding in findings:
        table = f" · [{finding['table']}.csv](tables/{finding['table']}.csv)" * bool(finding["table"])
        yield from (f"### {finding['heading']}", finding["text"], _section_link(finding) + table)
        if finding["figure"]:
            yield _figure(path := f"figures/{finding['figure']}.png", outputs[path])


def _gallery(outputs: dict[str, Any], reports: Path) -> Iterator[str]:
    yield "# Figure gallery"
    for path in [path for path in outputs if path.endswith(".png")]:
        pdf = path.removesuffix("png") + "pdf"
        links = _section_link(outputs[path]) + f" · [PDF]({pdf})" * (reports / pdf).is_file()
        yield from (f"## {_name(path)}", _figure(path, outputs[path]), links)


def _tables(outputs: dict[str, Any], reports: Path) -> Iterator[str]:
    """The paper's tables in full, and a line for each other file."""
    yield "# Tables"
    others = []
    for path, about in [item for item in outputs.items() if not item[0].endswith(".png")]:
        words = f"{plain(about['caption'])} {plain(about['origin'])}. {_section_link(about)}"
        if PAPER_ITEM.fullmatch(Path(path).stem):
            table = pd.read_csv(reports / path).drop(columns="origin", errors="ignore")
            table = table.map(lambda cell: unshield(cell) if isinstance(cell, str) else cell)
            yield from (f"## {_name(path)}", f"{words} · [CSV]({path})", table_html(table))
        else:
            others.append(f"- [{Path(path).name}]({path}): {words}")
    yield from ("## Other tables and files", "\n".join(others))


def _notebooks(notebooks: dict[str, Any]) -> Iterator[str]:
    def item(name: str) -> str:
        _, minutes, question = about(notebooks[name])
        return f"- [{title_of(notebooks[name], name)}](notebooks/{name}.ipynb). {question} ({minutes})"

    for group, names in by_group(notebooks).items():
        yield from (f"**{group}**", "\n".join(map(item, names)))


def write_index(folders: Folders) -> None:
    records, reports = read_records(folders), folders.reports
    outputs = {
        (folders.root / path).relative_to(reports).as_posix(): about | {"notebook": name}
        for name, record in records.items()
        for path, about in record["outputs"].items()
        if about
    }
    outputs = {path: outputs[path] for path in sorted(outputs, key=_order)}
    findings = [each | {"notebook": name} for name in records for each in records[name].get("findings", [])]
    main = sorted((each for each in findings if each.get("rank")), key=lambda each: each["rank"])
    further = [each for each in findings if each not in main]
    index = [
        "# ICJM compendium: report",
        *([] if folders.cohort else [_METHOD, _ABOUT_THE_FINDINGS]),
        *_findings("Main findings", main, outputs),
        *_findings("Further findings" if main else "Findings", further, outputs),
        "## Notebooks",
        *_notebooks({name: nbformat.read(reports / "notebooks" / f"{name}.ipynb", 4) for name in records}),
        "## Files",
        f"Made on the `{folders.profile}` profile. Two pages list the [figures](gallery.md) and the\n"
        "[tables](tables.md). [manifest.json](manifest.json) has the commit, parameters, seeds, versions,\n"
        "checksums and run times.",
    ]
    write_file(reports / "manifest.json", json.dumps(manifest(folders), indent=1) + "\n")
    pages = {"gallery": _gallery(outputs, reports), "tables": _tables(outputs, reports), "README": index}
    for name, paragraphs in pages.items():
        write_file(reports / f"{name}.md", "\n\n".join(paragraphs) + "\n")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cohort_checksums(cohort: Path) -> dict[str, str]:
    """Of the files that the reader could use."""
    files = [path for path in listed(home_of(cohort)) if path.suffix.lower() in (*SUFFIXES, ".yml", ".yaml")]
    return {path.name: checksum(path) for path in files if os.access(path, os.R_OK)}


def note_cohort(folders: Folders) -> None:
    """Print the run's name. Make cannot depend on a path with spaces, so it gets a file of checksums."""
    fit, by = os.environ["ICJM_FIT"], os.environ["ICJM_BY"]
    saved, path = folders.root / Path(fit).expanduser(), folders.results / "cohort.json"
    text = json.dumps([cohort_checksums(folders.cohort), checksum(saved) if saved.is_file() else fit, by])
    if not path.is_file() or path.read_text(encoding="utf-8") != text:
        write_file(path, text)
    print(folders.run)


def _git(root: Path, *arguments: str) -> str | None:
    """None outside a clone, or without git."""
    with suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(
            ["git", *arguments], cwd=root, stderr=subprocess.PIPE, text=True
        ).strip()


def read_records(folders: Folders) -> dict[str, Any]:
    """What `execute` noted of each finished notebook, unless its source has since been renamed or deleted."""
    sources = tuple(path.stem for path in folders.root.glob("notebooks/*.py"))
    paths = [path for path in sorted(folders.results.glob("records/*.json")) if path.stem.startswith(sources)]
    return {path.stem: json.loads(path.read_bytes()) for path in paths}


def manifest(folders: Folders) -> dict[str, Any]:
    root = folders.root
    if folders.cohort:
        inputs = cohort_checksums(folders.cohort)
    else:
        files = [root / "requirements.lock", *(path for folder in INPUTS for path in listed(root / folder))]
        inputs = {path.relative_to(root).as_posix(): checksum(path) for path in files}
    return {
        "commit": _git(root, "rev-parse", "HEAD"),
        "uncommitted_changes": bool(_git(root, "status", "--porcelain", "--", *CODE)),
        "profile": folders.profile,
        "sampling": SAMPLING[folders.profile],
        "default_replicates": REPLICATES[folders.profile],
        "machine": {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()},
        "packages": package_versions(),
        "input_sha256": inputs,
        "notebooks": {name: record["run"] for name, record in read_records(folders).items()},
    }
