"""Sphinx's settings. The source folder is the repository, so that links also work on its host."""

import ttlearn

project = "ttlearn"
release = ttlearn.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "results/*.md"]
exclude_patterns = ["results/notes*.md", "results/*_quick.md"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
napoleon_use_ivar = True
strip_signature_backslash = True  # without it, attributes lose their trailing underscore
smartquotes = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "bysource"

html_theme = "furo"
html_title = f"ttlearn {release}"
html_show_copyright = False
html_copy_source = False
