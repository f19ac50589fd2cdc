"""How Sphinx builds a report's HTML."""

from operator import methodcaller
from urllib.parse import quote

project = html_title = "ICJM compendium"
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
# The report's pages link to a notebook's sections by the anchors that Jupyter gives them.
_IN_AN_ANCHOR = str.maketrans({" ": "-"} | {sign: quote(sign) for sign in ";?:@&=+$,#"})
myst_heading_anchors, myst_heading_slug_func = 4, methodcaller("translate", _IN_AN_ANCHOR)
nb_execution_mode = "off"
nb_merge_streams = True
mathjax_path = "tex-svg.js"
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False
html_static_path, html_css_files = ["static"], ["report.css"]
nb_code_prompt_show, nb_code_prompt_hide = "Show the code of set-up or presentation", "Hide"
