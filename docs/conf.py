"""Sphinx settings for the manual, which `make docs` builds."""

import sys
from pathlib import Path

import jtod

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "jtod"
release = jtod.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "mathml",
    "reference",
    "type_names",
]
exclude_patterns = [".ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and the tests run them

default_role = "code"
smartquotes_action = "D"  # dashes only, since quotes in docstrings are Python strings
autosummary_generate = False  # the `reference` extension writes the pages
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
# A plain list, since a name under `Attributes:` may also be a property with an entry of its own.
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"jtod {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
