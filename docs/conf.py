"""Sphinx settings. The build needs no network."""

import os
import warnings

# The examples are small, and spinning BLAS threads would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from statsmodels.tools.sm_exceptions import ModelWarning

import smsurv

# An example whose fit warns fails the build.
warnings.simplefilter("error", ModelWarning)

project = "smsurv"
version = release = smsurv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    # Copies MathJax into the built manual, so that formulas are typeset without a network.
    "sphinx-mathjax-offline",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

autodoc_typehints = "none"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "show_signature": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "smsurv"
html_static_path = ["_static"]
html_css_files = ["smsurv.css"]
html_sidebars = {"architecture": []}
html_show_copyright = False
html_show_sourcelink = False
