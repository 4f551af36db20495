"""The manual as a site. `make docs` builds it."""

from gpssm_torch import __version__

project, release = "gpssm-torch", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "description", "bysource", False
napoleon_use_ivar, default_role = True, "code"
html_theme, html_show_copyright = "furo", False
