"""The Python examples of each page run, in order."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Estimated shape parameter")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {}
    for block in PAGES[page]:
        exec(block, namespace)
    assert "ph" in namespace
    if page == "pymc.md":
        for recipe in ("robust", "clustered"):
            assert namespace["ph"].top_models(namespace[recipe]).terms[0] == ("a", "b", "a:b")
    plt.close("all")
