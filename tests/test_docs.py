"""Runs each page's python and console blocks, in order, in an empty folder."""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from kmtorch.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, text in BLOCK.findall(page.read_text()):
        if kind == "python":
            if named := re.match(r"# (\w+\.py)\n", text):
                Path(named[1]).write_text(text)
            exec(text, names)
        for line in text.splitlines() if kind == "console" else ():
            words = shlex.split(line)[1:]
            assert (main(words[1:]) if words[0] == "kmtorch" else subprocess.call(line[2:], shell=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(",", "").replace(" ", "-") for heading in headings]


def test_help_needs_no_torch():
    code = "import sys; from kmtorch.cli.main import main\n"
    code += "try: main(['simulate', '--help'])\nfinally: assert 'torch' not in sys.modules"
    assert "completion_fig2" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_methods_can_be_listed(capsys):
    assert main(["methods"]) == 0
    assert "max_nodes=200000" in capsys.readouterr().out


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name)
def test_examples_import_only_what_packages_export(page):
    for package, names in re.findall(r"from (kmtorch[\w.]*) import ([\w, ]+)", page.read_text()):
        assert package.count(".") <= 1 and set(names.split(", ")) <= set(importlib.import_module(package).__all__)
    assert "import kmtorch." not in page.read_text()


def test_the_gallery_states_the_trials_that_draw_it():
    script = (ROOT / "experiments/gallery.py").read_text()
    page = " ".join((ROOT / "docs/gallery.md").read_text().split())
    runs = re.findall(r'campaign\(options, "(\w+)", (\d+)(?:, "methods=[^"]*")?\)', script)
    for numbers, preset, trials in re.findall(r'for figure in \((.*)\):\n.*f"(\w+)\{figure\}", (\d+)\)', script):
        runs += [(preset + number, trials) for number in numbers.split(", ")]
    assert len(runs) > 20
    assert [preset for preset, trials in runs if f"`{preset}`, {int(trials):,} trials" not in page] == []
    assert [image.name for image in (ROOT / "docs/gallery").iterdir() if image.name not in page] == []
