"""The manual's examples run, its links lead somewhere, and it covers the public interface."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_heredity as ph
from pymc_heredity.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    """Give the shell blocks that show our command, and not those that install or test."""
    return [block for block in blocks(page, "sh") if re.search(r"(?m)^pymc-heredity ", block)]


def prose(page):
    return re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:Aliased columns", "ignore:block is taken for blocks")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    if page == "docs/pymc.md":
        assert ph.top_models(namespace["clustered"]).terms[0] == ("a", "b", "a:b")
    plt.close("all")


@pytest.mark.examples
@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("page", [page for page in PAGES if "/" in page and commands(page)])
def test_the_shell_examples_run(page, tmp_path):
    script = [
        f'python() {{ command {shlex.quote(sys.executable)} "$@"; }}',
        'pymc-heredity() { python -m pymc_heredity "$@"; }',
        *commands(page),
    ]
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for output in re.findall(r"(?:--out|--report|>) (\S+)", "".join(commands(page))):
        assert (tmp_path / output).stat().st_size > 0


def test_the_quoted_probabilities_are_the_fits(ozone_fit):
    pattern = r"(?m)^\| `(\S+)` \| ([\d.]+) \| ([\d.]+) \| ([\d.]+) \|$"
    rows, table = re.findall(pattern, PAGES["docs/results.md"]), ph.inclusion(ozone_fit)
    assert rows
    for term, *quoted in rows:
        assert list(table.loc[term]) == pytest.approx(list(map(float, quoted)), abs=0.001)


def test_the_reference_has_every_public_name():
    page = PAGES["docs/api.md"]
    listed = re.findall(r"\.\. auto\w+:: (?:pymc_heredity\.)?(\w+)", page)
    assert sorted(listed) == sorted(ph.__all__)
    assert "automodule:: pymc_heredity.datasets\n   :members:\n" in page
    assert all(getattr(ph.datasets, name).__doc__ for name in ph.datasets.__all__)


@pytest.mark.parametrize("command", ["fit", "predict", "report", "follow-up", "optimum"])
def test_every_flag_is_documented(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    flags = set(re.findall(r"(?m)^  (--[\w-]+)", capsys.readouterr().out))
    section = PAGES["docs/cli.md"].split(f"\n## {command} ")[1].partition("\n## ")[0]
    assert flags
    assert flags <= set(re.findall(r"--[\w-]+", section))


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            name = target.resolve().relative_to(ROOT.resolve()).as_posix()
            headings = re.findall(r"(?m)^#+ (.+)", prose(name))
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
