"""How ordered and censored responses are written, refused, saved, predicted and shown."""

import io

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import pymc_heredity as ph
from pymc_heredity.cli import main
from pymc_heredity.design.design import check_design
from tests.helpers import fit, simulated

GRADES = ["poor", "fair", "good"]
ORDERED, TIMES = {"family": "cumulative"}, {"family": "lognormal"}
SHORT = {"chains": 2, "draws": 150, "tune": 30, "thin": 16, "cores": 1}
DATA = simulated(90, signal=0.8).assign(
    grade=lambda d: pd.cut(d.y, [-np.inf, -0.5, 0.5, np.inf], labels=GRADES),
    text=lambda d: d.grade.astype(str),
    t=lambda d: np.exp(d.y.clip(upper=0.7)),
    event=lambda d: (d.y < 0.7) * 1,
    seen=lambda d: d.y.clip(-1, 0.7),
    status=lambda d: np.select([d.y < -1, d.y > 0.7], ["left", "right"], "none"),
    a=lambda d: 10 + 3 * d.a,
    site=list("uvw") * 30,
)
KINDS = {
    "cumulative": ("grade", ORDERED | {"standardize": False}),
    "lognormal": ("Surv(t, event)", TIMES),
    "gaussian": ("censored(seen, status)", {}),
}
pytestmark = pytest.mark.filterwarnings("ignore:The run cannot be trusted")


@pytest.fixture(scope="module", params=KINDS)
def result(request):
    response, options = KINDS[request.param]
    return request.param, fit(f"{response} ~ a*b + offset(c / 9)", DATA, **options, **SHORT)


def linear_predictor(kind, idata):
    response, options = KINDS[kind]
    posterior, x = idata["posterior"], ph.Design(f"{response} ~ a*b", DATA, **options).X
    level = 0 if kind == "cumulative" else posterior["intercept"].values[..., None]
    return level + posterior["beta"].values @ x.T + DATA.c.to_numpy() / 9


def limits(kind, idata):
    """The latent variables' bounds and scale, from the posterior's own variables."""
    if kind == "cumulative":
        edges = idata["posterior"]["threshold"].values
        edges = np.pad(edges, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return edges[..., DATA.grade.cat.codes], edges[..., DATA.grade.cat.codes + 1], 1
    y = np.log(DATA.t) if kind == "lognormal" else DATA.seen
    lower = np.where((DATA.status == "left") & (kind == "gaussian"), -np.inf, y)
    return lower, np.where(DATA.event, y, np.inf), idata["posterior"]["sigma"].values[..., None]


def test_pointwise_values_follow_the_saved_draws(result, tmp_path):
    kind, fitted = result
    fitted.to_netcdf(path := str(tmp_path / "result.nc"))
    idata = az.from_netcdf(path)
    assert str(ph.summary(idata)) == str(ph.summary(fitted))
    pd.testing.assert_frame_equal(ph.predict(idata, DATA[:4]), ph.predict(fitted, DATA[:4]))

    lower, upper, sigma = limits(kind, idata)
    law, is_exact = stats.norm(linear_predictor(kind, idata), sigma), lower == upper
    mass = np.where(is_exact, 1, law.cdf(upper) - law.cdf(lower))
    density = law.logpdf(lower) - (lower if kind == "lognormal" else 0)
    [found] = ph.add_log_likelihood(idata)["log_likelihood"].data_vars.values()
    np.testing.assert_allclose(found, np.where(is_exact, density, np.log(mass)), atol=1e-7)

    latent = ph.add_latent(idata, random_seed=0)["posterior"]["latent"].values
    assert ((latent > lower - 1e-9) & (latent < upper + 1e-9)).all()
    uniform = ((law.cdf(latent) - law.cdf(lower)) / mass)[~np.broadcast_to(is_exact, mass.shape)]
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3

    [new] = ph.add_posterior_predictive(idata, random_seed=0)["posterior_predictive"].values()
    # The lowest category, or a value beyond the censoring.
    edge = idata["posterior"]["threshold"].values[..., :1] if kind == "cumulative" else 1.0
    below = new <= {"cumulative": 0, "lognormal": np.e, "gaussian": 1}[kind]
    assert abs(below.mean() - law.cdf(edge).mean()) < 4 * 0.5 / below.size**0.5


def test_predicted_probabilities(result):
    kind, idata = result
    eta, new = linear_predictor(kind, idata)[..., :5, None], DATA[:5].drop(columns=["event", "t"])
    if kind == "cumulative":
        below = special.ndtr(idata["posterior"]["threshold"].values[:, :, None] - eta)
        drawn, labels, options = np.diff(below, prepend=0, append=1), GRADES, {}
    else:
        labels, sigma = [0.5, 1.0, 4.0], idata["posterior"]["sigma"].values[..., None, None]
        drawn = stats.norm.sf(np.log(labels) if kind == "lognormal" else labels, eta, sigma)
        options = {"times": labels}
        mean = np.exp(eta + sigma**2 / 2) if kind == "lognormal" else eta
        np.testing.assert_allclose(ph.predict(idata, new)["mean"], mean.mean(axis=(0, 1, 3)))
    found = ph.predict(idata, new, **options)
    assert list(found) == labels
    np.testing.assert_allclose(found, drawn.mean(axis=(0, 1)))
    bounded = ph.predict(idata, new, interval="mean", prob=0.8, **options)
    np.testing.assert_allclose(bounded["upper"], np.quantile(drawn, 0.9, axis=(0, 1)))
    gap = ph.predict(idata, new.assign(b=[0, np.nan, 0, 0, 0]), using="best", **options)
    assert gap.isna().all(axis=1).tolist() == [False, True, False, False, False]
    assert ph.predict(idata, new[:0], **options).shape == (0, 3)


def test_the_thresholds_are_in_the_units_of_the_data():
    idata = fit("grade ~ a*b", DATA, **ORDERED, **SHORT)
    table, posterior = ph.coefficients(idata)["mean"], idata["posterior"]
    assert list(posterior["threshold_dim"]) == ["poor|fair", "fair|good"]
    assert "intercept" not in posterior
    standard = (
        ph.Design("grade ~ a*b", DATA, **ORDERED).X @ posterior["beta"].mean(axis=(0, 1)).values
    )
    raw = np.column_stack([DATA.a, DATA.b, DATA.a * DATA.b]) @ table[["a", "b", "a:b"]]
    np.testing.assert_allclose(
        table["threshold[fair|good]"] - raw, posterior["threshold"][..., 1].mean().item() - standard
    )


@pytest.mark.slow
def test_the_report_and_the_plots(result):
    _, idata = result
    assert "Not drawn" not in ph.report(idata)
    ph.plot_surface(idata, "a", "b", ax=Figure().subplots())
    residuals = ph.plot_residuals(idata, ax=Figure().subplots()).collections[0].get_offsets()[:, 1]
    assert stats.kstest(np.asarray(residuals), "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_check_sees_a_curve_and_flexible_mends_it(kind):
    data = simulated(300, signal=0).assign(y=lambda d: d.y + d.a**2 - 1)
    data = data.assign(grade=np.digitize(data.y, [-1, 0, 1]), seen=data.y.clip(upper=0.5))
    data = data.assign(t=np.exp(data.seen), event=data.y < 0.5, status=data.y >= 0.5)
    formula, options = f"{KINDS[kind][0]} ~ a + b", {"family": kind, **SHORT}
    assert not ph.check(fit(formula, data, **options)).passed["curvature"]
    assert ph.check(fit(formula, data, flexible=True, max_size=3, **options)).passed["curvature"]


@pytest.mark.parametrize(
    ("response", "columns"),
    [
        ("Surv(t, event)", {}),
        ("Surv(event=event, time=t)", {}),
        ("Surv(t, s)", {"s": DATA.event + 1}),
        ("Surv(t, s)", {"s": DATA.event == 1}),
        ("Surv(t, s == 'dead')", {"s": np.where(DATA.event, "dead", "alive")}),
        ("censored(t, s)", {"s": np.where(DATA.event, "none", "right")}),
        ("censored(t, s)", {"s": DATA.event == 0}),
        ("t | cens(1 - event)", {}),
    ],
)
def test_the_spellings_of_censoring(response, columns):
    data = DATA[["t", "a", *["event"] * (not columns)]].assign(**columns)
    design = ph.Design(f"{response} ~ .", data, **TIMES)
    assert design.space.terms == ("a",)
    assert (design.y == DATA.t).all()
    assert (design.censoring == 1 - DATA.event).all()


def test_a_missing_status_drops_its_row():
    with pytest.warns(ph.HeredityWarning, match="Dropped 1 of 90"):
        design = ph.Design("censored(seen, status) ~ a", DATA.assign(status=DATA.status[1:]))
    assert (design.censoring == DATA.status[1:].map({"left": -1, "none": 0, "right": 1})).all()


@pytest.mark.parametrize(
    ("response", "column", "levels"),
    [
        ("y", DATA.grade, GRADES),
        ("y", DATA.grade.cat.rename_categories(lambda x: f" {x}"), GRADES),
        ("y", DATA.grade.cat.rename_categories([3, 2, 1]), ["3", "2", "1"]),
        ("y", DATA.grade.cat.codes.map({0: -1, 1: 2, 2: 10}), ["-1", "2", "10"]),
        ("y", DATA.grade.cat.codes.map({0: "1", 1: "2", 2: "10"}), ["1", "2", "10"]),
        ("y", pl.Series(DATA.text.tolist(), dtype=pl.Enum(GRADES)), GRADES),
        ("ordered(y, 'poor', 'fair', 'good')", DATA.text, GRADES),
        ('ordered(y, levels = c("poor", "fair", "good"))', DATA.text, GRADES),
    ],
)
def test_categories_keep_their_order(response, column, levels):
    table = pl.DataFrame if isinstance(column, pl.Series) else pd.DataFrame
    design = ph.Design(f"{response} ~ a", table({"y": column, "a": DATA.a.to_numpy()}), **ORDERED)
    assert list(design.levels) == levels
    assert (design.y == DATA.grade.cat.codes).all()
    assert design.event is None


def test_an_empty_category_is_left_out_with_a_notice():
    wider = DATA.grade.cat.set_categories(["bad", "poor", "fair", "so-so", "good"])
    with pytest.warns(ph.HeredityWarning, match="No row of grade is in 'bad'.*'so-so'"):
        design = ph.Design("grade ~ a", DATA.assign(grade=wider), **ORDERED)
    assert list(design.levels) == GRADES
    assert (design.y == DATA.grade.cat.codes).all()


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("text ~ a", {}, ORDERED, "have no order"),
        ("text ~ a", {"text": DATA.text.astype("category")}, ORDERED, "have no order"),
        ("ordered(text, 'poor', 'good') ~ a", {}, ORDERED, "lacks 'fair'"),
        ("ordered(event, labels = c(1, 0)) ~ a", {}, ORDERED, "only the column and its levels"),
        ("ordered(text, 'poor', 'fair', 'good') ~ a", {}, {}, "cumulative"),
        ("grade ~ a", {}, {}, "cumulative"),
        ("y ~ a", {}, ORDERED, "from 2 to 50"),
        ("y ~ a", {"y": 1}, ORDERED, "from 2 to 50"),
        ("grade ~ a", {}, ORDERED | {"link": "logit"}, "probit"),
        ("grade ~ a", {}, ORDERED | {"coef_prior": ph.HyperG()}, "fixed g"),
        ("grade ~ a + (1 | site)", {}, ORDERED, "Group-level"),
        ("grade ~ a + y", {}, ORDERED | {"base": ["y"]}, "does not exist"),
        ("Surv(t, event) ~ a", {}, {}, "lognormal"),
        ("Surv(t, event) ~ a", {}, {"family": "gamma"}, "lognormal"),
        ("censored(seen, status) ~ a", {}, {"family": "t"}, "no censored"),
        ("Surv(t, event) ~ a", {"event": 0}, TIMES, "all 90 rows are censored"),
        ("censored(seen, status) ~ a", {"status": ["left", "right"] * 45}, {}, "all 90 rows"),
        ("Surv(t, event) ~ a", {"event": [1, 1] + [0] * 88}, TIMES, "only 2 of its 90"),
        ("Surv(t, event) ~ a", {"t": DATA.t.mask(DATA.index == 4, 0)}, TIMES, "positive.*row"),
        ("seen ~ a", {}, TIMES, "zero or negative"),
        ("Surv(t, event) ~ a", {"event": [0, 1, 2] * 30}, TIMES, "comparison"),
        ("Surv(t, status) ~ a", {}, TIMES, "comparison"),
        ("censored(t, event) ~ a", {"event": DATA.event + 1}, TIMES, "Intervals"),
        ("Surv(a, t, event) ~ b", {}, TIMES, "late entry"),
        ("Surv(t, event, type='left') ~ b", {}, TIMES, "either side"),
        ("Surv(t, event) ~ a + (1 | site)", {}, TIMES, "Group-level"),
        ("censored(seen, status) ~ a + (1 | site)", {}, {}, "Group-level"),
        ("censored(seen, status) ~ a", {}, {"weights": "t"}, "weights"),
        ("censored(seen, status) ~ a", {}, {"variance": "fitted"}, "censoring"),
        ("censored(seen, status) ~ a", {}, {"method": "exact"}, "mcmc"),
        ("Surv(t, event) ~ a + event", {}, TIMES | {"base": ["event"]}, "does not exist"),
    ],
)
def test_refusals(formula, columns, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        fit(formula, DATA.assign(**columns), **options)


def test_what_would_lose_the_censoring_or_a_category_is_refused():
    censored = ph.Design("censored(seen, status) ~ a", DATA)
    times = check_design(ph.Design("Surv(t, event) ~ a", DATA, **TIMES))
    ordered = check_design(ph.Design("grade ~ a", DATA, **ORDERED))
    for call, message in [
        (lambda: ph.CollapsedNormal.dist([1], censored), "censoring"),
        (lambda: ph.CollapsedProbit.dist([1], censored), "censoring"),
        (lambda: ph.CollapsedNormal.dist([1], times), "gaussian"),
        (lambda: ph.CollapsedProbit.dist([1], ordered), "bernoulli"),
        (lambda: times.with_response(DATA.y.to_numpy()), "positive"),
        (lambda: ordered.with_response(ordered.rows.y.clip(1)), "each of the numbers"),
        (lambda: ph.predict(fit("y ~ a", DATA), DATA, times=1), "lognormal"),
        (lambda: ph.predict(fit("t ~ a", DATA, **TIMES), DATA, times=["1"]), "finite numbers"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            call()


def test_a_level_without_events_is_noticed():
    data = DATA.assign(event=DATA.event * (DATA.site != "w"))
    with pytest.warns(ph.HeredityWarning, match="Separation.*all censored"):
        fit("Surv(t, event) ~ a + site", data, **TIMES, **SHORT)


def test_a_large_source_is_loaded_and_keeps_its_censoring(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_heredity.design.streaming.MAX_LOADED_ROWS", 10)
    for k in range(2):
        DATA[45 * k : 45 * k + 45].to_parquet(tmp_path / f"{k}.parquet")
    for formula, options in [("censored(seen, status) ~ a", {}), ("grade ~ a", ORDERED)]:
        one, two = (fit(formula, x, **options, **SHORT) for x in (str(tmp_path), DATA))
        pd.testing.assert_frame_equal(ph.coefficients(one), ph.coefficients(two))


@pytest.mark.parametrize(
    ("response", "family", "flags", "last"),
    [
        ("ordered(text, 'poor', 'fair', 'good')", "cumulative", [], "P(good)"),
        ("Surv(t, event)", "lognormal", ["--times", "1,2.5", "--interval", "mean"], "S(2.5)_upper"),
    ],
)
@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys, response, family, flags, last):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    options = ["--family", family, "--seed", "1", "--draws", "200", "--out", "result.nc"]
    assert main(["fit", "data.csv", f"{response} ~ a + b", *options]) == 0
    assert f"Family {family}" in capsys.readouterr().out
    assert main(["predict", "result.nc", "data.csv", *flags]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found.columns[-1] == last
    assert found[last].between(0, 1).all()


def test_the_mean_of_a_few_spread_times_is_within_its_interval():
    data = DATA[:10].assign(t=lambda d: np.exp(3 * d.y))
    found = ph.predict(fit("t ~ a", data, **TIMES), data, interval="mean")
    assert found["mean"].between(found["lower"], found["upper"]).all()
