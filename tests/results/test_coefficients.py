import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_heredity as ph
from pymc_heredity.answers.selection import resample
from tests import oracle
from tests.helpers import fit, simulated

RNG = np.random.default_rng(5)
DATA = simulated(n=24, signal=0.8).assign(
    f=list("uvw") * 8, w=RNG.uniform(0.5, 3, 24), o=RNG.normal(size=24)
)
DATA = DATA.assign(a=3 * DATA.a + 10, b=DATA.b / 7 - 1)


def by_hand(label, data):
    """Evaluate a coefficient's label on raw data."""
    column = np.ones(len(data))
    for factor in label.split(":") if label != "Intercept" else []:
        name, _, power = factor.partition("^")
        name, _, level = name.rstrip("]").partition("[")
        column = column * (data[name] == level if level else data[name] ** int(power or 1))
    return np.asarray(column, dtype=float)


def conjugate(base, selectable, y, g, weights=1.0):
    """Give the t posterior of the coefficients from the normal equations with a prior precision."""
    root = np.sqrt(weights / np.mean(weights) * np.ones(len(y)))
    x0, x1, y = root[:, None] * base, root[:, None] * selectable, root * y
    beyond = x1 - x0 @ np.linalg.lstsq(x0, x1, rcond=None)[0]
    x = np.hstack([x0, x1])
    precision = x.T @ x
    precision[x0.shape[1] :, x0.shape[1] :] += beyond.T @ beyond / g
    mean = np.linalg.solve(precision, x.T @ y)
    dof = len(y) - x0.shape[1]
    variance = (y @ y - mean @ precision @ mean) / dof
    return dof, mean, variance * np.linalg.inv(precision), variance


def matrix(labels, data=DATA):
    return np.column_stack([np.empty((len(data), 0)), *(by_hand(label, data) for label in labels)])


@pytest.mark.parametrize("standardize", [True, False])
def test_one_model_matches_the_closed_form(standardize):
    options = {"base": ["f"], "weights": "w", "offset": "o", "coef_prior": ph.GPrior(6)}
    idata = fit("y ~ a*b + a*f", DATA, standardize=standardize, **options)
    base, chosen = ["Intercept", "f[v]", "f[w]"], ["a", "b", "a:b"]
    y = (DATA.y - DATA.o).to_numpy()
    dof, mean, shape, variance = conjugate(matrix(base), matrix(chosen), y, 6, DATA.w.to_numpy())
    law = stats.t(dof, mean, np.sqrt(np.diag(shape)))

    table = ph.coefficients(idata, using=chosen, prob=0.9)
    assert list(table.index) == base + chosen
    expected = np.transpose([mean, law.std(), *law.interval(0.9)])
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]], expected, rtol=1e-6)

    rows = matrix(base + chosen)
    leverage = ((rows @ shape) * rows).sum(axis=1)
    for interval, noise in [("mean", 0), ("prediction", variance * DATA.w.mean() / DATA.w)]:
        law = stats.t(dof, rows @ mean + DATA.o, np.sqrt(leverage + noise))
        found = ph.predict(idata, DATA, using=chosen, interval=interval)
        np.testing.assert_allclose(
            found, np.transpose([law.mean(), *law.interval(0.95)]), rtol=1e-6
        )


def test_a_model_that_is_all_base_is_least_squares():
    idata = fit("y ~ a*b", DATA, base=["a:b"])
    dof, mean, shape, _ = conjugate(
        matrix(["Intercept", "a", "b", "a:b"]), matrix([]), DATA.y.to_numpy(), 1
    )
    expected = np.transpose([mean, *stats.t(dof, mean, np.sqrt(np.diag(shape))).interval(0.95)])
    np.testing.assert_allclose(
        ph.coefficients(idata)[["mean", "lower", "upper"]], expected, rtol=1e-6
    )


@pytest.fixture(scope="module")
def mixture():
    """The intrinsic posterior of (intercept, a, b, a:b, sigma^2, g), by model and by g."""
    space, labels = ph.Design("y ~ a*b", DATA).space, ["Intercept", "a", "b", "a:b"]
    truth, parts = oracle.Space(space), []
    nodes, widths = np.polynomial.legendre.leggauss(400)
    posterior = oracle.normalised(truth.log_priors(ph.HOP()) + truth.log_bayes_factors(DATA, "y"))
    for model, probability in zip(map(truth.labels, truth.models), posterior, strict=True):
        at = [labels.index(label) for label in ("Intercept", *model)]
        # w = sin^2 of a uniform angle is Beta(1/2, 1/2).
        g = 24 / (len(at) + 1) / np.sin((nodes + 1) * np.pi / 4) ** 2
        fits = [conjugate(matrix(labels[:1]), matrix(model), DATA.y.to_numpy(), x) for x in g]
        variance = np.array([part[3] for part in fits])
        weight = oracle.normalised(
            np.log(widths) - len(model) / 2 * np.log1p(g) - 23 / 2 * np.log(variance)
        )
        location, scale = np.zeros((2, 400, 4))
        location[:, at] = [part[1] for part in fits]
        scale[:, at] = [np.sqrt(np.diag(part[2])) for part in fits]
        parts.append((probability * weight, location, scale, variance, g))
    return [np.concatenate(field) for field in zip(*parts, strict=True)]


def cdf(mixture, j, x):
    weight, location, scale = mixture[0], mixture[1][:, j], mixture[2][:, j]
    spread = stats.t.cdf((x - location) / np.where(scale > 0, scale, 1), 23)
    return weight @ np.where(scale > 0, spread, x >= 0)


@pytest.mark.parametrize("prob", [0.1, 0.5, 0.95])
def test_the_average_matches_a_brute_force_mixture(mixture, prob):
    table = ph.coefficients(fit("y ~ a*b", DATA), prob=prob)
    weight, location, scale, *_ = mixture
    mean = weight @ location
    sd = np.sqrt(weight @ (location**2 + scale**2 * 23 / 21) - mean**2)
    np.testing.assert_allclose(table[["mean", "sd"]], np.transpose([mean, sd]), rtol=1e-7)
    np.testing.assert_allclose(table.inclusion, weight @ (scale > 0), atol=1e-9)
    for j in range(4):
        for name, level in [("lower", (1 - prob) / 2), ("upper", (1 + prob) / 2)]:
            expected = optimize.brentq(lambda x, j=j, q=level: cdf(mixture, j, x) - q, -500, 500)
            assert table[name].iloc[j] == pytest.approx(expected, abs=1e-3 * sd[j])


def test_the_draws_follow_the_same_mixture(mixture):
    posterior = fit("y ~ a*b", DATA, standardize=False, draws=10_000).posterior
    beta, gamma = posterior["beta"].values.reshape(-1, 3), posterior["gamma"].values.reshape(-1, 3)
    np.testing.assert_array_equal(beta != 0, gamma == 1)
    weight, _, _, variance, g = mixture
    checks = [
        (posterior["sigma"].values < 1.2, weight @ stats.chi2.sf(23 * variance / 1.2**2, 23)),
        *(
            (draws < x, cdf(mixture, j, x))
            for j, draws in enumerate([posterior["intercept"].values, *beta.T])
            for x in np.quantile(draws[draws != 0], [0.1, 0.7])
        ),
    ]
    for hits, expected in checks:
        assert stats.binomtest(int(hits.sum()), hits.size, expected).pvalue > 1e-4
    shrinkage = (posterior["g"] / (1 + posterior["g"])).values
    assert shrinkage.mean() == pytest.approx(weight @ (g / (1 + g)), abs=4 * shrinkage.std() / 200)


@pytest.mark.parametrize("using", ["average", "best", "median", 3])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("heredity", ["strong", "weak"])
def test_the_equation_by_hand_gives_the_predicted_mean(heredity, standardize, using):
    idata = fit("y ~ a^2*b + a*f", DATA, heredity=heredity, standardize=standardize, prior=ph.EPP())
    means = ph.coefficients(idata, using=using)["mean"]
    np.testing.assert_allclose(
        matrix(means.index) @ means, ph.predict(idata, DATA, using=using)["mean"]
    )


@pytest.mark.parametrize("standardize", [True, False])
def test_standardised_coefficients(standardize):
    idata = fit("y ~ a*b + a^2", DATA, heredity="weak", standardize=standardize)
    means = ph.coefficients(idata, standardize=True)["mean"]
    scaled = DATA[["a", "b"]].apply(stats.zscore, ddof=1)
    np.testing.assert_allclose(matrix(means.index, scaled) @ means, ph.predict(idata, DATA)["mean"])


def test_terms_created_by_undoing_the_centring_are_shown_as_such():
    data = simulated(n=300, signal=0)
    centred = data - data.mean()
    data = data.assign(y=data.y + centred.a + centred.a * centred.b)
    idata = fit("y ~ a*b", data.assign(a=data.a + 5), heredity="weak")
    table = ph.coefficients(idata, using="best")
    assert ph.top_models(idata, 1).terms[0] == ("a", "a:b")
    assert table.loc["b", ["inclusion", "implied"]].tolist() == [0, 1]
    assert table.implied.sum() == 1
    assert table["mean"]["b"] == pytest.approx(-(data.a.mean() + 5) * table["mean"]["a:b"])
    assert ph.summary(idata).implied == ("b",)
    average = ph.coefficients(idata).loc["b"]
    assert average.implied == pytest.approx(1 - average.inclusion)


def test_the_median_model_obeys_weak_heredity():
    data = simulated(n=100, seed=2)
    data = data.assign(y=data.y + 3 * data.a * data.b * data.c)
    idata = fit("y ~ a*b*c", data, heredity="weak")
    likely = ph.inclusion(idata).query("probability >= 0.5").index
    space = ph.Design("y ~ a*b*c", data, heredity="weak").space
    median = ph.coefficients(idata, using="median").query("inclusion == 1").index[1:]
    assert set(likely) <= set(median)
    assert ph.HOP().logp(space, median) > -np.inf


def test_aliased_columns_share_their_effect():
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        idata = fit("y ~ a + c", DATA.assign(c=DATA.a))
    both, one = (ph.coefficients(idata, using=terms)["mean"] for terms in (["a", "c"], ["a"]))
    assert both.tolist() == pytest.approx([one["Intercept"], one["a"] / 2, one["a"] / 2])


def test_resampling_keeps_large_weights_and_running_totals():
    weights = pd.Series(np.random.default_rng(0).pareto(0.7, 10_000)).pipe(lambda w: w / w.sum())
    thinned = resample(weights.to_numpy(), 200)
    assert np.count_nonzero(thinned) <= 200
    np.testing.assert_allclose(thinned[weights > 1 / 200], weights[weights > 1 / 200])
    assert np.abs(np.cumsum(thinned - weights)).max() < 1 / 200
