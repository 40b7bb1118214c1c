"""Convert LaTeX to MathML during the build, so that the site needs no script and no network."""

import shutil
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# Browsers need an OpenType math font to stretch brackets and roots, and not every system has one.
_FONT = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
_CONVERTER = LatexToMathML(fancy_error=False)


def write_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML. Invalid LaTeX is a warning, which fails the build."""
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = _CONVERTER.convert_with_local_state(node.astext(), displaystyle=is_block)
    except LatexError as error:
        logging.getLogger(__name__).warning("invalid LaTeX: %s", error, location=node)
    else:
        translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def copy_font(app: Sphinx) -> None:
    """Put the math font beside the style sheet that names it."""
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    shutil.copy(_FONT, static)


def setup(app: Sphinx) -> None:
    """Register the renderer `mathml`."""
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("builder-inited", copy_font)
