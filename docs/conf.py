"""Sphinx's settings. The source folder is the repository, so that links also work on its host."""

import logging
from pathlib import Path

import ttlearn

ROOT = Path(__file__).resolve().parents[1]
# The theme turns logging on, which would print what each solver of the gallery chose.
logging.getLogger("ttlearn").setLevel(logging.WARNING)

project = "ttlearn"
release = ttlearn.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "C*.md", "docs/*.md", "docs/*.rst", "results/*.md"]
include_patterns += ["docs/gallery/*.rst"]
exclude_patterns = ["results/notes*.md", "results/*_quick.md"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
strip_signature_backslash = True  # without it, attributes lose their trailing underscore
smartquotes = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "bysource"

sphinx_gallery_conf = {
    "examples_dirs": str(ROOT / "examples"),
    "gallery_dirs": "docs/gallery",
    "ignore_pattern": r"tune_by_adam\.py",  # it needs PyTorch
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = f"ttlearn {release}"
html_show_copyright = False
html_copy_source = False
