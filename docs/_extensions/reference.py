"""Generate the API reference from `__all__` of jtod and of its public submodules.

Each public name gets a page in `docs/reference/`. The directive `public-names` lists a module's
names with links to those pages, and inline code such as `jtod.solve` becomes a link too.
"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

FOLDER = "reference"


def public_objects(module_name: str = "jtod") -> Iterator[tuple[str, Any]]:
    """Yield the full name and the value of everything exported, with submodules last."""
    module = import_module(module_name)
    exported = {f"{module_name}.{name}": getattr(module, name) for name in module.__all__}
    submodules = [name for name, value in exported.items() if inspect.ismodule(value)]
    yield from ((name, value) for name, value in exported.items() if name not in submodules)
    for name in submodules:
        yield from public_objects(name)


def page(name: str, value: Any, first_name: str) -> str:
    """Return the source of one page. An object that is exported twice is described once."""
    module_name, short_name = name.rsplit(".", 1)
    if name != first_name:
        body = f"The same as `{first_name}`."
    elif not inspect.isclass(value):
        body = f".. autofunction:: {short_name}"
    elif issubclass(value, Exception):
        body = f".. autoexception:: {short_name}\n   :show-inheritance:"
    else:
        body = f".. autoclass:: {short_name}\n   :members:\n   :inherited-members: tuple"
    title = name.removeprefix("jtod.")
    return f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module_name}\n\n{body}\n"


def write_pages(app: Sphinx) -> None:
    """Write a page for each public name, and delete those of names that no longer exist."""
    folder = Path(app.srcdir, FOLDER)
    folder.mkdir(exist_ok=True)
    for old_page in folder.glob("*.rst"):
        old_page.unlink()
    first_names: dict[int, str] = {}
    for name, value in public_objects():
        first_name = first_names.setdefault(id(value), name)
        (folder / f"{name}.rst").write_text(page(name, value, first_name), "utf-8")


class PublicNames(SphinxDirective):
    """A table of one module's public names, each with the first sentence of its docstring."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Expand to an `autosummary` table."""
        module_name = self.arguments[0]
        names = [name for name, _ in public_objects() if name.rsplit(".", 1)[0] == module_name]
        rows = "".join(f"   ~{name}\n" for name in names)
        table = f".. autosummary::\n   :toctree: {FOLDER}\n   :signatures: none\n\n{rows}"
        return self.parse_text_to_nodes(f"```{{eval-rst}}\n{table}```")


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link inline code that is a full name. A name without an entry stays plain code."""
    for code in list(doctree.findall(nodes.literal)):
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref)
        if re.fullmatch(r"jtod(\.\w+)+", code.astext()) and not is_linked:
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=code.astext())
            link += code.deepcopy()
            code.parent.replace(code, link)


def skip_tuple_field(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> bool | None:
    """Skip a named tuple's fields, which the docstring of their class describes."""
    is_field = (getattr(value, "__doc__", None) or "").startswith("Alias for field number")
    return True if is_field else None


def describe_alias(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Refer from a member's second name to its first, and do not repeat the docstring."""
    function = getattr(value, "fget", value)
    is_member = what in ("method", "property") and inspect.isfunction(function)
    if is_member and not name.endswith(f".{function.__name__}"):
        lines[:] = [f"Another name for `{function.__name__}`.", ""]


def setup(app: Sphinx) -> None:
    """Register the directive and the hooks."""
    app.add_directive("public-names", PublicNames)
    app.connect("builder-inited", write_pages)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", describe_alias)
    app.connect("autodoc-skip-member", skip_tuple_field)
