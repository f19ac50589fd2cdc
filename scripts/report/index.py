"""The report's first page, its gallery and its manifest, from what each notebook recorded."""

import json
import re
from pathlib import Path
from typing import Any

import nbformat

from icjm_utils.files import write_text
from icjm_utils.report.display import plain
from icjm_utils.report.folders import Folders
from scripts.report.manifest import manifest, read_records

GROUPS = ("Learn", "Reproduce", "Extend", "Use")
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


def _order(path: str) -> tuple[bool, bool, str]:
    """The paper's items in its order, then the compendium's own."""
    name = Path(path).stem
    return not re.fullmatch(r"(figure|table)_s?\d[ab]?", name), "_s" in name, name


def title_of(notebook: Any, name: str) -> str:
    variant = re.search(r"icjm(\d)$", name)
    return notebook.cells[0].source.splitlines()[0].lstrip("# ") + (f": ICJM {variant[1]}" if variant else "")


def about(notebook: Any) -> tuple[str, ...]:
    """Its group, its reading time and its question, from the line under its title."""
    found = re.search(r"\*\*(\w+), (\d+ minutes)\.\*\* (.*?)\n\n", notebook.cells[0].source, re.DOTALL)
    assert found, "A notebook's first cell says, as in **Learn, 5 minutes.**, what it is for."
    return tuple(" ".join(part.split()) for part in found.groups())


def by_group(notebooks: dict[str, Any]) -> dict[str, list[str]]:
    groups = {group: [name for name in notebooks if about(notebooks[name])[0] == group] for group in GROUPS}
    return {group: names for group, names in groups.items() if names}


def _findings(heading: str, findings: list[dict[str, Any]]) -> list[str]:
    lines = [f"## {heading}", ""] if findings else []
    for finding in findings:
        name = finding["notebook"]
        links = [f"[Notebook {name[:2]}](notebooks/{name}.ipynb)"]
        links += [f"[{finding['table']}.csv](tables/{finding['table']}.csv)"] * bool(finding["table"])
        lines += [f"### {finding['heading']}", "", finding["text"], "", " · ".join(links), ""]
        if finding["figure"]:
            lines += [f"![{finding['figure']}](figures/{finding['figure']}.png)", ""]
    return lines


def _notebooks(notebooks: dict[str, Any]) -> list[str]:
    lines = ["## Notebooks"]
    for group, names in by_group(notebooks).items():
        lines += ["", f"**{group}**", ""]
        for name in names:
            _, minutes, question = about(notebooks[name])
            lines.append(
                f"- [{title_of(notebooks[name], name)}](notebooks/{name}.ipynb). {question} ({minutes})"
            )
    return lines


def write_index(folders: Folders) -> None:
    records, reports = read_records(folders), folders.reports
    outputs = {
        path: words for record in records.values() for path, words in record["outputs"].items() if words
    }
    findings = [each | {"notebook": name} for name in records for each in records[name].get("findings", [])]
    main = sorted((each for each in findings if each.get("rank")), key=lambda each: each["rank"])
    index = [
        "# ICJM compendium: report",
        "",
        *([] if folders.cohort else [_METHOD, "", _ABOUT_THE_FINDINGS, ""]),
    ]
    index += _findings("Main findings", main)
    index += _findings(
        "Further findings" if main else "Findings", [each for each in findings if each not in main]
    )
    index += _notebooks({name: nbformat.read(reports / "notebooks" / f"{name}.ipynb", 4) for name in records})
    index += [
        "",
        "## Files",
        "",
        f"Made on the `{folders.profile}` profile. The [gallery](gallery.md) has every figure, and",
    ]
    index += [
        "[manifest.json](manifest.json) the commit, parameters, seeds, versions, checksums and run times."
    ]
    index += ["", "| table | shows | origin |", "|---|---|---|"]
    gallery = ["# Figure gallery"]
    for path in sorted(outputs, key=_order):
        file, caption, origin = Path(path), plain(outputs[path]["caption"]), plain(outputs[path]["origin"])
        if file.suffix == ".csv":
            index.append(f"| [{file.stem}](tables/{file.name}) | {caption} | {origin} |")
        else:
            gallery += ["", f"## {file.stem}", "", f"![{file.stem}](figures/{file.name})", ""]
            pdf = f"figures/{file.stem}.pdf"
            gallery.append(f"{caption} {origin}." + (f" [PDF]({pdf})" if (reports / pdf).is_file() else ""))
    write_text(reports / "gallery.md", "\n".join(gallery) + "\n")
    write_text(reports / "manifest.json", json.dumps(manifest(folders), indent=1) + "\n")
    write_text(reports / "README.md", "\n".join(index) + "\n")
