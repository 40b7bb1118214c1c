"""The README, the docs and the notebooks describe the product as it is."""

import dataclasses
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jtod
from jtod.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}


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


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_outputs_and_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    for page, text in TEXTS.items():
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = PAGES[page].parent / (file or page)
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", TEXTS[target.name], re.M)
                assert anchor in [
                    re.sub("[`,]", "", t).lower().replace(" ", "-") for t in titles
                ], page


def test_every_public_name_and_argument_is_documented():
    quoted = " ".join(re.findall(r"`([^`\n]+)`", " ".join(TEXTS.values())))
    modules = [jtod, jtod.constraints, jtod.formulations, jtod.rooms, jtod.plots]
    names = {name for module in modules for name in module.__all__}
    for record in (jtod.Scenario, jtod.Design):
        names |= {field.name for field in dataclasses.fields(record)}
        names |= {name for name in dir(record) if not name.startswith("_")}
    assert names <= set(re.findall(r"\w+", quoted))
    for name in jtod.__all__:
        if inspect.isfunction(function := getattr(jtod, name)):
            listed = re.search(rf"`{name}\((.*?)\)`", TEXTS["api.md"])[1].replace("*", "")
            assert listed.split(", ") == list(inspect.signature(function).parameters)
