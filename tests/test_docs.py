"""The README, the docs and the notebooks describe the product as it is."""

import dataclasses
import re
from pathlib import Path
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jtod
from jtod.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
NOTEBOOKS = sorted(ROOT.glob("docs/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", TEXTS[page], re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if re.search("```(python|toml|sh)", TEXTS[p])])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec("\n".join(blocks(page, "python")), {})
    plt.close("all")
    for text in blocks(page, "toml"):
        Path("p.toml").write_text(text, "utf-8")
        assert main(["solve", "p.toml"]) == 0
    for line in re.findall(r"^jtod ([^#\n]*)", "".join(blocks(page, "sh")), re.M):
        assert main(line.split()) == 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_with_outputs_and_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    for cell in notebook.cells:  # a tutorial's own placements would take a minute
        cell.source = re.sub(r"placements=\d+", "placements=3", cell.source)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def markdown_sources():
    """The path and the Markdown of every page and notebook."""
    for name, path in PAGES.items():
        yield path, TEXTS[name]
    for path in NOTEBOOKS:
        cells = nbformat.read(path, as_version=4).cells
        yield path, "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def test_links_lead_somewhere():
    for path, text in markdown_sources():
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = path.parent / (file or path.name)
            assert target.exists(), (path.name, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", TEXTS[target.name], re.M)
                anchors = [re.sub("[`,]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in anchors, path.name


def test_quoted_names_are_public():
    for path, text in markdown_sources():
        for name in re.findall(r"`(jtod(?:\.\w+)+)", text):
            module, member = name.rsplit(".", 1)
            is_logger = name == "jtod.files"
            assert is_logger or member in resolve_name(module).__all__, (path.name, name)


def test_the_files_in_the_architecture_exist():
    paths = re.findall(r"`([\w./]+(?:/|\.py|\.md|\.json|\.toml))`", TEXTS["architecture.md"])
    assert paths
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "jtod" / path).exists(), path


def test_the_readme_lists_every_page():
    pages = {path.name for path, _ in markdown_sources()} - {"README.md", "index.md"}
    assert pages <= set(re.findall(r"\(docs/([^)#]+)", TEXTS["README.md"]))


def test_every_key_of_a_problem_file_is_documented():
    quoted = " ".join(re.findall(r"`([^`\n]+)`", TEXTS["problem-files.md"]))
    keys = {field.name for field in dataclasses.fields(jtod.Scenario)}
    assert keys <= set(re.findall(r"\w+", quoted))
