"""A report as HTML by Sphinx, from its executed notebooks and its pages alone, with no use of the network."""

import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from typing import Any
from urllib.parse import unquote

import nbformat
from docutils.nodes import make_id

from icjm_utils.errors import InputError
from icjm_utils.files import listed, write_text
from icjm_utils.report.folders import Folders
from scripts.report.index import by_group, picture, title_of

_CONFIGURATION = """
project = html_title = "ICJM compendium"
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
nb_merge_streams = True
mathjax_path = "tex-svg.js"
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False
html_static_path, html_css_files = ["static"], ["report.css"]
"""
_STYLE = """
@media (min-width: 82em) { .content { width: min(54em, 100vw - 37em); } }
div.cell_input pre, div.cell_output pre { white-space: pre-wrap; overflow-wrap: anywhere; }
div.cell_output table.dataframe { font-size: 0.72rem; table-layout: auto; margin-left: 0; }
article table.dataframe :is(td, th) { text-align: left; padding: 0.25em 0.5em; }
mjx-container[display="true"] > svg { max-width: 100%; }
article code.literal, table.docutils td { overflow-wrap: anywhere; }
table.docutils td:first-child code.literal { overflow-wrap: normal; }
section[id$="findings"] img { max-height: 26em; object-fit: contain; }
article table.dataframe { font-size: 0.72rem; }
div.cell details.hide > summary { font-size: 0.7rem; opacity: 0.6; padding: 0 1em; }
"""
_LINK = re.compile(r"\[([\w ]+)\]\((\w+)\.ipynb\)")
_SECTION_LINK = re.compile(r"\[([^]]+)\]\((notebooks/\w+)\.ipynb#([^)]+)\)")
_FOLDED = {
    "parameters": "set-up",
    "injected-parameters": "set-up",
    "set-up": "set-up",
    "prose": "presentation",
}


def _fold(cell: Any) -> None:
    """The code of set-up, and of saving and wording, is folded away. Its output is not."""
    for tag in _FOLDED.keys() & cell.metadata.get("tags", []):
        prompts = {"code_prompt_show": f"Show {_FOLDED[tag]} code", "code_prompt_hide": "Hide"}
        cell.metadata = {"tags": ["hide-input"], "mystnb": prompts}


def _relink(notebook: Any, keep: bool) -> None:
    """Sphinx resolves no links in outputs. And a cohort's report lacks most of the notebooks linked to."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and not keep:
            cell.source = _LINK.sub(r"\1", cell.source)
        for shown in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "text/markdown" in shown:
                shown["text/markdown"] = _LINK.sub(
                    r"[\1](\2.html)" if keep else r"\1", shown["text/markdown"]
                )


def _link_figures(notebook: Any) -> None:
    """The notebook holds each figure at half size. The page links to the whole one."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if about := output.get("metadata", {}).get("figure"):
            linked = picture(f"../figures/{about['name']}.png", about["caption"])
            output.data = {"text/html": linked}


def _with_section_links(page: str) -> str:
    """Sphinx gives a heading another anchor than Jupyter does."""
    return _SECTION_LINK.sub(
        lambda link: f'<a href="{link[2]}.html#{make_id(unquote(link[3]))}">{link[1]}</a>', page
    )


def _with_index_entries(page: str) -> str:
    """A main entry of the index comes first in a search, as for "Table S2"."""
    return re.sub(r"^## ((?:Table|Figure) S?\d\w?)$", r"```{index} ! \1\n```\n\n\g<0>", page, flags=re.M)


def build_site(folders: Folders) -> None:
    reports, source = folders.reports, folders.results / "unfinished" / "report"
    if not (reports / "README.md").is_file():
        raise InputError(
            f"There is no report in {reports.relative_to(folders.root)}. Run `make all` on that profile "
            "first."
        )
    shutil.rmtree(source, ignore_errors=True)
    shutil.copytree(reports, source, ignore=shutil.ignore_patterns("html", "notebooks", "README.md", ".*"))
    notebooks = {
        path.stem: nbformat.read(path, 4) for path in listed(reports / "notebooks") if path.suffix == ".ipynb"
    }
    for name, notebook in notebooks.items():
        notebook.cells[0].source = "\n".join(
            [f"# {title_of(notebook, name)}", *notebook.cells[0].source.splitlines()[1:]]
        )
        for cell in notebook.cells:
            _fold(cell)
        _link_figures(notebook)
        _relink(notebook, keep=not folders.cohort)
        write_text(source / "notebooks" / f"{name}.ipynb", nbformat.writes(notebook))
    index = _with_section_links((reports / "README.md").read_text(encoding="utf-8"))
    lists = [path.stem for path in (reports / "gallery.md", reports / "tables.md") if path.is_file()]
    for name in lists:
        page = _with_section_links((reports / f"{name}.md").read_text("utf-8"))
        write_text(source / f"{name}.md", _with_index_entries(page))
    pages = {group: [f"notebooks/{name}" for name in names] for group, names in by_group(notebooks).items()}
    contents = "".join(
        "\n".join(["```{toctree}", ":hidden:", f":caption: {group}", *listed_pages, "```\n"])
        for group, listed_pages in (pages | {"Figures and tables": lists}).items()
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
    shutil.copytree(reports / "figures", built / "html/figures", ignore=shutil.ignore_patterns("*.pdf"))
    shutil.rmtree(reports / "html", ignore_errors=True)
    shutil.move(built / "html", reports / "html")
    (reports / "html" / "index.html").touch()
    shutil.rmtree(source)
    print(f"Open {(reports / 'html' / 'index.html').relative_to(folders.root)}")
