"""The manual builds as a site, and the build stops at what would break it."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pp_congestion as pc

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.slow


@pytest.fixture
def clone(tmp_path):
    pytest.importorskip("mkdocs")
    for folder in ("docs", "notebooks", "pp_congestion"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    return tmp_path


def append(path, text):
    with path.open("a", encoding="utf-8") as file:
        file.write(text)


def build(clone):
    return subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=clone, capture_output=True, text=True)


def test_the_site_has_every_public_name_and_notebook(clone):
    append(clone / "pp_congestion" / "errors.py", '\nLIMIT = 1234\ndef novelty(size=LIMIT):\n    """Just added."""\n')
    append(
        clone / "pp_congestion" / "__init__.py", 'from pp_congestion.errors import novelty\n__all__ += ["novelty"]\n'
    )
    run = build(clone)
    assert run.returncode == 0, run.stderr

    def page(name):
        return (clone / "site" / f"{name}.html").read_text("utf-8")

    names = {f"{module.__name__}.{name}" for module in (pc, pc.plotting, pc.networks) for name in module.__all__}
    names -= {f"pp_congestion.{name}" for name in ("__version__", "plotting", "networks")}
    names.add("pp_congestion.novelty")
    assert set(re.findall(r'href="reference/([\w.]+)\.html"', page("reference"))) == names
    searched = json.loads((clone / "site" / "search" / "search_index.json").read_text("utf-8"))["docs"]
    assert {f"reference/{name}.html" for name in names} <= {entry["location"].partition("#")[0] for entry in searched}
    assert "Just added." in page("reference/pp_congestion.novelty")
    assert ">1234<" in page("reference/pp_congestion.novelty")
    assert "language-pycon" in page("reference/pp_congestion.run_redispatch")
    assert "no branch is overloaded" in page("reference/pp_congestion.RedispatchSummary")  # from its base class
    assert 'href="reference/pp_congestion.run_redispatch.html"' in page("redispatch")
    assert 'href="notebooks/zhao2019.html">zhao2019' in page("thesis")

    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        pictures = re.findall(r'<img alt="png" src="([^"]+)"', page(f"notebooks/{notebook.stem}"))
        assert len(pictures) == notebook.read_text("utf-8").count('"image/png": "')
        assert all((clone / "site" / "notebooks" / picture).is_file() for picture in pictures)


def test_the_build_names_each_fault_and_fails(clone):
    faults = "\n[a](nowhere.md) [b](ac.md#no-such-heading) ![c](http://localhost/picture.png)\n"
    append(clone / "docs" / "index.md", faults)
    append(clone / "docs" / "orphan.md", "# Orphan\n")
    append(clone / "pp_congestion" / "__init__.py", 'def bare(): ...\n__all__ += ["bare"]\n')
    run = build(clone)
    assert run.returncode != 0
    for fault in ("nowhere.md", "#no-such-heading", "localhost/picture.png", "orphan.md", "bare has no docstring"):
        assert fault in run.stderr
