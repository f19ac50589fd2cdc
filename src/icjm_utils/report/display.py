"""What a notebook shows: prose with computed numbers, tables, figures and versions."""

import html
import io
import platform
import re
from importlib.metadata import version

import pandas as pd
import PIL.Image
from IPython.display import Image, Markdown, display

MODELLING = ("icjm-utils", "pymc", "nutpie", "numba", "arviz")
LIBRARIES = (*MODELLING, "numpy", "scipy", "pandas", "lifelines", "distributed")


def say(markdown: str) -> None:
    """Prose in which numbers are computed. Pass any text of a user's through `plain` first."""
    display(Markdown(" ".join(markdown.split())))


def plain(text: object) -> str:
    """Text that Markdown, HTML and MathJax all leave as it is."""
    # Only what could act is escaped, so that a Markdown file can still be read as text.
    acting = r"[\\`*\[\]<>&|$~{}#!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^\s*[-+=:]|(?<=^\d)[.)]"
    words = " ".join(str(text).split())
    safe = re.sub(acting, lambda match: "".join(f"&#{ord(sign)};" for sign in match[0]), words)
    return safe.replace("&#36;", "<span>&#36;</span>").replace("&#92;", "<span>&#92;</span>")


def _spaced(header: str) -> str:
    return header.replace("_", " ") if re.fullmatch(r"[a-z_\d]+", header) else header


def table_html(table: pd.DataFrame, caption: str = "", digits: int = 3) -> str:
    def number(value: float) -> str:
        if 0 < abs(value) < 10.0 ** (1 - digits) and abs(value) > 1e-9:
            return f"{value:.2g}"
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, digits) + 0:.{digits}f}"

    # A header that can wrap keeps a wide table within the page.
    table = table.rename(columns=lambda name: _spaced(str(name)))
    numbers = table.select_dtypes("float")
    whole = dict.fromkeys(numbers.columns[(numbers.fillna(0) % 1 == 0).all()], "{:,.0f}".format)
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(index=False, border=0, na_rep="", float_format=number, formatters=whole)
    body = f'<div style="overflow-x:auto">{body}</div>'
    body += f"<p><small>{html.escape(caption)}</small></p>" if caption else ""
    return '<div class="tex2jax_ignore mathjax_ignore">' + body.replace("$", "<span>$</span>") + "</div>"


def show(table: pd.DataFrame, origin: str, digits: int = 3) -> None:
    display({"text/html": table_html(table, origin, digits), "text/plain": f"A table. {origin}"}, raw=True)


def show_figure(picture: bytes, caption: str, name: str) -> None:
    """At half its size, which is quicker than drawing it again."""
    PIL.Image.open(io.BytesIO(picture)).convert("RGB").reduce(2).save(halved := io.BytesIO(), "png")
    display(Image(halved.getvalue(), alt=caption), metadata={"figure": {"name": name, "caption": caption}})
    say(f"<small>{plain(caption)}</small>")


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def show_versions() -> None:
    say("<small>" + ", ".join(f"{name} {number}" for name, number in package_versions().items()) + "</small>")
