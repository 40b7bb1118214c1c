"""Imports run downwards, as docs/architecture.md lists them, and make no circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import jtod

ROOT = Path(jtod.__file__).parent
LAYERS = [
    *("__main__", "cli", "plots", "studies", "certificates", "files", "optimize", "search"),
    *(
        "methods fast",
        "formulations fingerprints",
        "convex",
        "formulas",
        "rooms run",
        "maps",
        "model",
        "constraints optics",
    ),
    *("linalg", "inputs", "limits progress", "errors"),
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
SAVE = ("model.design", "files.designs")


def module(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def runtime_nodes(node):
    """Every node of a syntax tree, except those that only a type checker reads."""
    yield node
    type_only = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if type_only else ast.iter_child_nodes(node):
        yield from runtime_nodes(child)


def imports():
    """For each module, those of jtod that it can import when it runs."""
    paths = {module(path): path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in runtime_nodes(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, name
                full = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                full = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for dotted in (one.removeprefix("jtod.") for one in full if one.startswith("jtod.")):
                target = dotted if dotted in paths else dotted.rpartition(".")[0]
                if target and (name, target) != SAVE:
                    found[name].add(target)
    return found


def test_imports_run_downwards():
    for name, targets in imports().items():
        mine = name.split(".")[0]
        for theirs in {target.split(".")[0] for target in targets} - {mine}:
            assert DEPTH[theirs] > DEPTH[mine], f"{name} imports {theirs}"


def test_imports_make_no_circle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_only_three_modules_reach_into_cvxpy():
    for path in ROOT.rglob("*.py"):
        text = path.read_text("utf-8")
        if any(use in text for use in ("from cvxpy", "cp.settings", "cp.reductions", "save_value")):
            assert module(path) in ("formulas.internals", "convex.internals", "convex.conic_form")
