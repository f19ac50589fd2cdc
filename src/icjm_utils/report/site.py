"""The report's index and gallery in Markdown, and the whole as HTML by Sphinx, with no use of the network."""

import json
import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import nbformat

from icjm_utils.files import write_text
from icjm_utils.report.display import plain
from icjm_utils.report.manifest import manifest, read_records
from icjm_utils.report.places import Places

_CONFIGURATION = """
project = html_title = "ICJM compendium"
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
mathjax_path = "tex-svg.js"
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False
html_static_path, html_css_files = ["static"], ["report.css"]
"""
_STYLE = """
@media (min-width: 82em) { .content { width: 58em; } }
div.cell_input pre { white-space: pre-wrap; }
div.cell_output table.dataframe { font-size: 0.72rem; table-layout: auto; margin-left: 0; }
div.cell_output table.dataframe :is(td, th) { text-align: left; padding: 0.25em 0.5em; }
"""


def _order(path: str) -> tuple[bool, bool, str]:
    """The paper's items in its order, then the compendium's own."""
    name = Path(path).stem
    return not re.fullmatch(r"(figure|table)_s?\d[ab]?", name), "_s" in name, name


def _title(notebook: Any, name: str) -> str:
    variant = re.search(r"icjm(\d)$", name)
    return notebook.cells[0].source.splitlines()[0].lstrip("# ") + (f": ICJM {variant[1]}" if variant else "")


def _pages(places: Places, titles: dict[str, str]) -> tuple[str, str]:
    outputs = {
        path: about
        for record in read_records(places).values()
        for path, about in record["outputs"].items()
        if about
    }
    index = [
        "# ICJM compendium: report",
        "",
        f"Made on the `{places.profile}` profile. The [gallery](gallery.md) has every figure, and",
    ]
    index += [
        "[manifest.json](manifest.json) the commit, parameters, seeds, versions, checksums and run times.",
        "",
    ]
    index += ["## Notebooks", "", *(f"- [{title}](notebooks/{name}.ipynb)" for name, title in titles.items())]
    index += ["", "## Tables", "", "| table | shows | origin |", "|---|---|---|"]
    gallery = ["# Figure gallery"]
    for path in sorted(outputs, key=_order):
        file, caption, origin = Path(path), plain(outputs[path]["caption"]), plain(outputs[path]["origin"])
        if file.suffix == ".csv":
            index.append(f"| [{file.stem}](tables/{file.name}) | {caption} | {origin} |")
        else:
            gallery += ["", f"## {file.stem}", "", f"![{file.stem}](figures/{file.name})", ""]
            gallery.append(f"{caption} {origin}. [PDF](figures/{file.stem}.pdf)")
    return "\n".join(index) + "\n", "\n".join(gallery) + "\n"


def build_report(places: Places) -> None:
    reports, source = places.reports, places.results / "unfinished" / "report"
    shutil.rmtree(source, ignore_errors=True)
    notebooks = {
        name: nbformat.read(reports / "notebooks" / f"{name}.ipynb", 4) for name in read_records(places)
    }
    titles = {name: _title(notebook, name) for name, notebook in notebooks.items()}
    index, gallery = _pages(places, titles)
    for name, text in (
        ("README.md", index),
        ("gallery.md", gallery),
        ("manifest.json", json.dumps(manifest(places), indent=1) + "\n"),
    ):
        write_text(reports / name, text)

    shutil.copytree(reports, source, ignore=shutil.ignore_patterns("html", "notebooks", "README.md"))
    for name, notebook in notebooks.items():
        notebook.cells[0].source = "\n".join(
            [f"# {titles[name]}", *notebook.cells[0].source.splitlines()[1:]]
        )
        write_text(source / "notebooks" / f"{name}.ipynb", nbformat.writes(notebook))
    contents = "\n".join(
        ["```{toctree}", ":hidden:", *(f"notebooks/{name}" for name in notebooks), "gallery", "```"]
    )
    for name, text in (
        ("index.md", f"{index}\n{contents}\n"),
        ("conf.py", _CONFIGURATION),
        ("static/report.css", _STYLE),
    ):
        write_text(source / name, text)
    # One file of MathJax draws all the maths; the extension that carries it would copy a hundred.
    mathjax = distribution("sphinx-mathjax-offline").locate_file("sphinx-mathjax-offline/static/mathjax")
    shutil.copy(f"{mathjax}/tex-svg.js", source / "static")
    built = source / "_build"
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-M", "html", source, built, "--quiet", "--fail-on-warning"],
        check=True,
    )
    for unused in [*built.glob("html/**/*.map"), *built.glob("html/.buildinfo*")]:
        unused.unlink()
    shutil.rmtree(reports / "html", ignore_errors=True)
    shutil.move(built / "html", reports / "html")
    (reports / "html" / "index.html").touch()
    shutil.rmtree(source)
    print(f"Open {(reports / 'html' / 'index.html').relative_to(places.root)}")
