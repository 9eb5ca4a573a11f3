"""Sphinx's settings. The theme and MathJax come from packages, so the site needs no network."""

project = html_title = "vimodel"
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
html_theme = "furo"
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file cannot fetch the others
