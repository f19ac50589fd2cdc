"""What a notebook shows: prose with computed numbers, tables, source code and versions."""

import html
import inspect
import io
import platform
import re
from importlib.metadata import version
from typing import Any

import pandas as pd
from IPython.display import Image, Markdown, display
from matplotlib.figure import Figure

LIBRARIES = (
    "icjm-utils",
    "pymc",
    "nutpie",
    "numba",
    "arviz",
    "numpy",
    "scipy",
    "pandas",
    "lifelines",
    "distributed",
)


def say(markdown: str) -> None:
    """Prose in which numbers are computed. Pass any text of a user's through `plain` first."""
    display(Markdown(" ".join(markdown.split())))


def plain(text: object) -> str:
    """Text that Markdown, HTML and MathJax all leave as it is."""
    safe = re.sub(r"[^\w\s,.;]|_", lambda match: f"&#{ord(match[0])};", str(text))
    return safe.replace("&#36;", "<span>&#36;</span>").replace("&#92;", "<span>&#92;</span>")


def table_html(table: pd.DataFrame, caption: str = "", digits: int = 3) -> str:
    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, digits) + 0:.{digits}f}"

    whole = [
        name for name in table if table[name].dtype.kind == "f" and (table[name].dropna() % 1 == 0).all()
    ]
    formats = dict.fromkeys(whole, "{:,.0f}".format)
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(index=False, border=0, na_rep="", float_format=number, formatters=formats)
    body = f'<div style="overflow-x:auto">{body}</div>' + (
        f"<p><small>{html.escape(caption)}</small></p>" if caption else ""
    )
    return '<div class="tex2jax_ignore mathjax_ignore">' + body.replace("$", "<span>$</span>") + "</div>"


def show(table: pd.DataFrame, origin: str, digits: int = 3) -> None:
    display({"text/html": table_html(table, origin, digits), "text/plain": f"A table. {origin}"}, raw=True)


def png(figure: Figure, dpi: int = 110) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=dpi)
    return content.getvalue()


def show_figure(figure: Figure, caption: str) -> None:
    display(Image(png(figure), alt=caption))
    say(f"<small>{plain(caption)}</small>")


def show_source(*functions: Any) -> None:
    """The package's own code, so that a notebook never holds a second copy."""
    display(Markdown("```python\n" + "\n\n".join(map(inspect.getsource, functions)) + "```"))


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def show_versions() -> None:
    say("<small>" + ", ".join(f"{name} {number}" for name, number in package_versions().items()) + "</small>")
