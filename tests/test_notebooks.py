"""The notebooks run, say what their outputs show, and are committed with clean outputs."""

import os
import re
from pathlib import Path

import nbformat
import pytest

from notebooks.refresh import NOTEBOOKS, execute

ROOT = Path(__file__).parents[1]

# Each is evaluated among the notebook's own variables, after its last cell.
FINDINGS = {
    "01_first_analysis": [
        "ph.diagnose(idata).trusted",
        "ph.check(idata).terms['log scale'] == ('temp:ibt',)",
        "table.loc[['hum', 'ibt', 'hum:ibt'], 'ozone'].min() > 0.99",
        "abs(ph.top_models(idata).probability[0] - 0.42) < 0.01",
        "table.loc['hum:ibh', 'log(ozone)'] > 0.5 > table.loc['hum:ibt', 'log(ozone)']",
        "table.loc['temp:ibt', 'log(ozone)'] < 0.05",
        "abs(coverage - 0.9) < 0.02",
        "restored == ('hum', 'temp', 'ibt', 'hum:ibt')",
    ],
    "02_priors_and_heredity": [
        "np.allclose(scores.loc[list(priors), 'false terms kept'], [4.1, 1.2, 0.2], atol=0.11)",
        "np.allclose(scores.loc[list(priors), 'true terms kept'], [2.95, 2.8, 2.65], atol=0.06)",
        "sensitivity.inclusion.loc[['hum', 'ibt', 'hum:ibt']].min(axis=None) > 0.7",
        "sensitivity.inclusion.loc['dpg'].min() < 0.2",
        "sensitivity.inclusion.loc['dpg'].max() > 0.9",
        "np.allclose(table[['ZellnerSiow', 'Robust']].T, table['Intrinsic'], atol=0.025)",
        "table.loc['hum^2', 'g = 1e6'] < 0.5 < table.loc['hum^2', 'Intrinsic']",
        "np.allclose(answers['strong', 'a'], answers['strong', 'a + 3'], atol=1e-9)",
        "answers['weak', 'a']['b'] < 0.25 and answers['weak', 'a + 3']['b'] > 0.99",
    ],
    "03_designed_experiment": [
        "[len(x) for x in ph.aliases(screening).terms if 'temp:time' in x] == [4]",
        "0.35 < ph.summary(screening).undecided.rivals.probability[:2].min()",
        "ph.inclusion(settled).probability['temp:time'] > 0.95",
        "best.settings.best['catalyst'] == 'B'",
        "(best.settings.lower[:2] < [182, 37]).all()",
        "(best.settings.upper[:2] > [182, 37]).all()",
        "capped.settings.best['temp'] == 170",
    ],
    "04_your_own_model": [
        "np.allclose(ph.inclusion(normal).probability, ph.inclusion(exact).probability, atol=0.01)",
        "ph.inclusion(normal).probability.max() < 0.5",
        "all(('a' in model) == ('b' in model) for model in ph.top_models(linked, 100).terms)",
        "ph.top_models(linked).terms[0] == ()",
        "ph.top_models(robust).terms[0] == ('a', 'b', 'a:b')",
        "ph.inclusion(robust).probability[['a', 'b', 'a:b']].min() > 0.99",
        "ph.diagnose(robust).trusted and checks.r_hat.max() < 1.02",
        "(abs(best['mean'] - [1, 0.7, 0.5]) < 2 * best['sd']).all()",
    ],
    "05_binary_and_counts": [
        "set(links.index[links.min(axis=1) > 0.99])"
        " == {'PID', 'selfLR', 'ClinLR', 'DoleLR', 'selfLR:DoleLR', 'DoleLR^2'}",
        "links.probit['selfLR:ClinLR'] < 0.5 < links.logit['selfLR:ClinLR']",
        "(counts.poisson.filter(like=':') > 0.9).sum() >= 3",
        "counts.negativebinomial.filter(like=':').max() < 0.25",
        "counts.negativebinomial['disea'] > 0.99",
        "[str(x.message).split(':')[0] for x in caught] == ['Overdispersion']",
        "np.allclose(seen.loc['0', ['observed', 'poisson']], [0.31, 0.09], atol=0.01)",
        "np.allclose(seen.negativebinomial, seen.observed, atol=0.03)",
    ],
    "06_wide_and_tall": [
        "ranking.loc[['x50', 'x120'], 'rank'].between(50, 150).all()",
        "ph.top_models(idata).terms[0] == ('x10', 'x50', 'x120', 'x50:x120')",
        "abs(ph.inclusion(idata).probability['x125'] - 0.2) < 0.03",
        "ph.top_models(small).terms[0] == ('a', 'b', 'c', 'd', 'a:b')",
        "ph.top_models(tall).terms[0] == ('a', 'b', 'c', 'd', 'a:b', 'c:d')",
        "ph.inclusion(tall).probability['c:d'] > 0.99",
        "not Path(folder).exists()",
    ],
    "07_a_false_interaction": [
        "table.plain.filter(like=':').max() > 0.95",
        "table.flexible.filter(like=':').max() < 0.1",
        "not checks.passed['curvature'] and any(':' in x for x in checks.terms['curvature'])",
        "ph.check(flexible).passed.all()",
        "set(spoilt) <= set(discounted.index)",
        "found['water:light'] > 0.5 > found[['water:feed', 'light:feed']].max()",
    ],
}

# These describe the installation. A warning ends with the indented line of source that warned.
EXPECTED_WARNINGS = re.compile(
    r"^.*Warning:\s+(ArviZ is undergoing|PyTensor could not link to a BLAS)"
    r"(?s:.*?)^  (warnings\.)?warn\(.*\n"
    r"|^Compiling the search.*\n",
    re.MULTILINE,
)

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(notebook, kind):
    return [cell for cell in notebook.cells if cell.cell_type == kind]


def outputs(notebook):
    return [output for cell in cells(notebook, "code") for output in cell.outputs]


def stderr(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


def test_every_notebook_has_its_findings():
    assert [path.stem for path in NOTEBOOKS] == list(FINDINGS)


@each_notebook
def test_the_saved_outputs_are_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = cells(notebook, "code")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert all(cell.outputs for cell in code[1:])
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert all(output.output_type != "error" for output in outputs(notebook))
    assert not stderr(notebook)
    assert not any("execution" in cell.metadata for cell in code)
    assert "widgets" not in notebook.metadata
    assert path.stat().st_size < 400_000

    for output in outputs(notebook):
        output.get("data", {}).pop("image/png", None)
    assert not re.search(r"/(home|Users|tmp|var)/|site-packages", nbformat.writes(notebook))


@each_notebook
def test_the_prose_has_one_title_and_its_links_resolve(path):
    notebook = nbformat.read(path, as_version=4)
    prose = "\n".join(cell.source for cell in cells(notebook, "markdown"))
    assert [title.start() for title in re.finditer(r"^# ", prose, re.MULTILINE)] == [0]
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (path.parent / target).exists()


@pytest.mark.examples
@each_notebook
def test_a_fresh_run_bears_out_the_findings(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    claims = FINDINGS[path.stem]
    check = nbformat.v4.new_code_cell("\n".join(f"print(bool({claim}))" for claim in claims))
    notebook.cells.append(check)

    execute(notebook, tmp_path)

    assert not EXPECTED_WARNINGS.sub("", stderr(notebook))
    verdicts = zip(claims, check.outputs[0].text.split(), strict=True)
    assert [claim for claim, verdict in verdicts if verdict != "True"] == []
    assert list(tmp_path.iterdir()) == []
