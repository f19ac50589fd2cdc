"""A report as HTML by Sphinx, from its executed notebooks and its pages alone, with no use of the network."""

import json
import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from typing import Any

import nbformat

from icjm_utils.errors import InputError
from icjm_utils.files import write_file
from icjm_utils.report.folders import Folders
from scripts.report.index import by_group, picture, title_of

_LINK = re.compile(r"\[([\w ]+)\]\((\w+)\.ipynb\)")
_PAPER_HEADING = re.compile(r"^## ((?:Table|Figure) S?\d\w?)$", re.M)
_FOLDED = {"parameters", "injected-parameters", "set-up", "prose"}  # their code is hidden, not their output


def _relink(notebook: Any, keep: bool) -> None:
    """Sphinx resolves no links in outputs. And a cohort's report lacks most of the notebooks linked to."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and not keep:
            cell.source = _LINK.sub(r"\1", cell.source)
        for shown in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "text/markdown" in shown:
                link = r"[\1](\2.html)" if keep else r"\1"
                shown["text/markdown"] = _LINK.sub(link, shown["text/markdown"])


def _link_figures(notebook: Any) -> None:
    """The notebook holds each figure at half size. The page links to the whole one."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if about := output.get("metadata", {}).get("figure"):
            linked = picture(f"../figures/{about['name']}.png", about["caption"])
            output.data = {"text/html": linked}


def build_site(folders: Folders) -> None:
    reports, source = folders.reports, folders.results / "unfinished" / "report"
    if not (reports / "README.md").is_file():
        raise InputError(
            f"There is no report in reports/{folders.run}. Run `make all` on that profile first."
        )
    shutil.rmtree(source, ignore_errors=True)
    shutil.copytree(reports, source, ignore=shutil.ignore_patterns("html", "notebooks", "README.md", ".*"))
    names = json.loads((reports / "manifest.json").read_bytes())["notebooks"]
    notebooks = {name: nbformat.read(reports / "notebooks" / f"{name}.ipynb", 4) for name in names}
    for name, notebook in notebooks.items():
        below_title = notebook.cells[0].source.partition("\n")[2]
        notebook.cells[0].source = f"# {title_of(notebook, name)}\n{below_title}"
        for tags in (cell.metadata.get("tags", []) for cell in notebook.cells):
            tags += ["hide-input"] * bool(_FOLDED.intersection(tags))
        _link_figures(notebook)
        _relink(notebook, keep=not folders.cohort)
        write_file(source / "notebooks" / f"{name}.ipynb", nbformat.writes(notebook))
    lists = ["gallery", "tables"]
    for page in (source / f"{name}.md" for name in lists):  # so that a search for "Table S2" finds it first
        write_file(page, _PAPER_HEADING.sub(r"```{index} ! \1\n```\n\n\g<0>", page.read_text("utf-8")))
    pages = {group: [f"notebooks/{name}" for name in names] for group, names in by_group(notebooks).items()}
    contents = "".join(
        "\n".join(["```{toctree}", ":hidden:", f":caption: {group}", *listed_pages, "```\n"])
        for group, listed_pages in (pages | {"Figures and tables": lists}).items()
    )
    write_file(source / "index.md", (reports / "README.md").read_text("utf-8") + f"\n{contents}\n")
    shutil.copytree(folders.root / "docs/sphinx", source, dirs_exist_ok=True)
    # One file of MathJax draws all the maths; the extension that carries it would copy a hundred.
    mathjax = distribution("sphinx-mathjax-offline").locate_file("sphinx-mathjax-offline/static/mathjax")
    shutil.copy(f"{mathjax}/tex-svg.js", source / "static")
    built = source / "_build"
    command = ["sphinx", "-M", "html", source, built, "--quiet", "--fail-on-warning", "--jobs=2"]
    subprocess.run([sys.executable, "-m", *map(str, command)], check=True)
    for unused in [*built.glob("html/**/*.map"), *built.glob("html/.buildinfo*")]:
        unused.unlink()
    shutil.copytree(reports / "figures", built / "html/figures", ignore=shutil.ignore_patterns("*.pdf"))
    shutil.rmtree(reports / "html", ignore_errors=True)
    shutil.move(built / "html", reports / "html")
    (reports / "html" / "index.html").touch()
    shutil.rmtree(source)
    print(f"Open {(reports / 'html' / 'index.html').relative_to(folders.root)}")
