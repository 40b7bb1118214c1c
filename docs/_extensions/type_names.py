"""Show NumPy's array types by their usual names. Autodoc expands them to several lines each."""

import re
from typing import Any

from sphinx.addnodes import desc_signature
from sphinx.application import Sphinx
from sphinx.domains.python import PyProperty

_SHORT_NAMES = {
    r"[~\w.]*Buffer \| .*?_NestedSequence\[[\w |]*bytes[\w |]*\]": "ArrayLike",
    r"[~\w.]*ndarray\[tuple\[[^\]]*\], [~\w.]*dtype\[[~\w.]+(\[[~\w.]+\])?\]\]": "ndarray",
    "<factory>": "...",  # a dataclass's default, which Sphinx cannot parse
}


def shorten(annotation: str | None) -> str | None:
    """Apply the short names to an annotation or a signature."""
    for pattern, name in _SHORT_NAMES.items():
        annotation = annotation and re.sub(pattern, name, annotation)
    return annotation


def shorten_signature(*arguments: Any) -> tuple[str | None, str | None]:
    """Shorten the last two arguments of the event: the parameters and the return type."""
    *_, parameters, return_type = arguments
    return shorten(parameters), shorten(return_type)


class Property(PyProperty):
    """A property with a shortened type. Autodoc has no event for the types of properties."""

    def handle_signature(self, sig: str, signode: desc_signature) -> tuple[str, str]:
        """Shorten the type before it is parsed."""
        self.options["type"] = shorten(self.options.get("type"))
        return super().handle_signature(sig, signode)


def setup(app: Sphinx) -> None:
    """Register the hook and the directive."""
    app.connect("autodoc-process-signature", shorten_signature)
    app.add_directive_to_domain("py", "property", Property, override=True)
