"""The site's settings. Build it with: sphinx-build -M html docs build -W"""

import gqr

project = "gqr"
author = "The gqr developers"
copyright = author
release = gqr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx_copybutton"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # An option's value, such as "auto", must be right when it is copied.

# The reference has a page for each name in an `__all__`. A name in backticks links to its page, if it has one.
autosummary_ignore_module_all = False
autosummary_imported_members = True
autosummary_filename_map = {"gqr.table": "gqr.table-function"}  # On Windows and macOS it would overwrite gqr.Table's.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_aliases = {name: f"~gqr.{name}" for name in gqr.__all__ if name[0].isupper()}
numpydoc_xref_aliases |= {"bool": "bool", "sequence": "sequence"}  # numpydoc would link them to Python's own manual.
numpydoc_xref_ignore = "all"
default_role = "py:obj"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gqr {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
copybutton_exclude = ".gp, .go"  # an example's prompts and output
