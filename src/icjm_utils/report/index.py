"""The report's first page, its gallery and its manifest, from what each notebook recorded."""

import json
import re
from pathlib import Path
from typing import Any

import nbformat

from icjm_utils.files import write_text
from icjm_utils.report.display import plain
from icjm_utils.report.folders import Folders
from icjm_utils.report.manifest import manifest, read_records

_ABOUT_THE_FINDINGS = (
    "The PASS records are not public, so the findings rest on patients simulated from the authors' published "
    "estimates, unless they name the real PBC cohort. An MCSE is a Monte Carlo standard error."
)


def _order(path: str) -> tuple[bool, bool, str]:
    """The paper's items in its order, then the compendium's own."""
    name = Path(path).stem
    return not re.fullmatch(r"(figure|table)_s?\d[ab]?", name), "_s" in name, name


def title_of(notebook: Any, name: str) -> str:
    variant = re.search(r"icjm(\d)$", name)
    return notebook.cells[0].source.splitlines()[0].lstrip("# ") + (f": ICJM {variant[1]}" if variant else "")


def _findings(records: dict[str, Any]) -> list[str]:
    lines = []
    for name, record in records.items():
        for finding in record.get("findings", []):
            links = [f"[Notebook {name[:2]}](notebooks/{name}.ipynb)"]
            links += [f"[{finding['table']}.csv](tables/{finding['table']}.csv)"] * bool(finding["table"])
            lines += [f"### {finding['heading']}", "", finding["text"], "", " · ".join(links), ""]
            if finding["figure"]:
                lines += [f"![{finding['figure']}](figures/{finding['figure']}.png)", ""]
    return lines


def write_index(folders: Folders) -> None:
    records, reports = read_records(folders), folders.reports
    outputs = {
        path: about for record in records.values() for path, about in record["outputs"].items() if about
    }
    index = ["# ICJM compendium: report", ""]
    if findings := _findings(records):
        index += ["## Findings", "", *([] if folders.cohort else [_ABOUT_THE_FINDINGS, ""]), *findings]
    index += ["## Notebooks", ""]
    for name in records:
        title = title_of(nbformat.read(reports / "notebooks" / f"{name}.ipynb", 4), name)
        index.append(f"- [{title}](notebooks/{name}.ipynb)")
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
            gallery.append(f"{caption} {origin}. [PDF](figures/{file.stem}.pdf)")
    write_text(reports / "gallery.md", "\n".join(gallery) + "\n")
    write_text(reports / "manifest.json", json.dumps(manifest(folders), indent=1) + "\n")
    write_text(reports / "README.md", "\n".join(index) + "\n")
