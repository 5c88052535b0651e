"""The manual's site: ``sphinx-build -W docs build/site``."""

import odl_spectral

project, release = "odl-spectral", odl_spectral.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme, html_title, html_show_copyright = "furo", project, False
