"""How Sphinx builds a report's HTML."""

project = html_title = "ICJM compendium"
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
nb_merge_streams = True
mathjax_path = "tex-svg.js"
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False
html_static_path, html_css_files = ["static"], ["report.css"]
nb_code_prompt_show, nb_code_prompt_hide = "Show the code of set-up or presentation", "Hide"
