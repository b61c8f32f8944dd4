"""Sphinx settings: ``python -m sphinx -W docs docs/_build``."""

import xneon

project = "xneon"
release = xneon.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
napoleon_google_docstring = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = f"xneon {release}"
html_show_copyright = False
