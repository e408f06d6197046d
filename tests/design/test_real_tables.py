"""Tables as they come from experiments, surveys and field studies."""

import datetime as dt
import decimal
import itertools
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_heredity as ph
from tests import oracle
from tests.helpers import fit, probabilities, simulated

DATA = simulated(n=36, signal=0.7)
SHARED = Path(__file__).parents[3] / "shared" / "data"


def assert_same(first, second, atol=1e-9):
    np.testing.assert_allclose(probabilities(first), probabilities(second), atol=atol, rtol=0)


def notice(pattern):
    return pytest.warns(ph.HeredityWarning, match=pattern)


COLUMNS = {
    "y": DATA.y.tolist(),
    "a": [None, *DATA.a[1:]],
    "count": [*range(35), None],
    "f": ["u", None, *"wuv" * 11, "w"],
    "flag": [True, False, None, *[True, False] * 16, True],
}


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(COLUMNS).astype({"f": "category", "a": object}),
        pd.DataFrame(COLUMNS).to_dict("records"),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"f": pl.Categorical}),
        pl.DataFrame(COLUMNS).cast({"f": pl.Enum(list("uvwx"))}),
        pa.table(COLUMNS),
        pa.table(COLUMNS | {"f": pa.array(COLUMNS["f"]).dictionary_encode()}),
        COLUMNS | {"a": [x and decimal.Decimal(x) for x in COLUMNS["a"]]},
    ],
    ids=lambda table: type(table).__module__,
)
def test_every_kind_of_table(table):
    clean = pd.DataFrame(COLUMNS)[3:35].astype({"flag": float})
    with notice(r"4 of 36 rows .*\(a: 1, f: 1, count: 1, flag: 1\)"):
        idata = fit("y ~ a*f + count + flag", table)
    expected = fit("y ~ a*f + count + flag", clean)
    assert_same(idata, expected)
    np.testing.assert_allclose(ph.predict(idata, table)[3:35], ph.predict(expected, clean))


def test_arrays():
    X, y = DATA[["a", "b", "c"]], DATA.y
    expected = fit("y ~ .", DATA, degree=2)
    for arguments in [
        (X.values, y.values),
        (X, y),
        (X.values.tolist(), list(y)),
        ("y ~ .", (X.values, y)),
    ]:
        assert_same(fit(*arguments, degree=2), expected)
    idata = fit(X.values, y.values, degree=2)
    assert list(probabilities(idata).index[:5]) == ["x1", "x2", "x3", "x1^2", "x1:x2"]
    np.testing.assert_allclose(ph.predict(idata, X.values), ph.predict(expected, X))
    assert_same(fit(X.a.values, y.values), fit("y ~ a", DATA))
    for arguments, message in [
        ((X, y[1:]), "36 rows"),
        ((X, y[::-1]), "index"),
        ((DATA, "y ~ ."), "first"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            fit(*arguments)


def test_factors_from_numbers_and_codes():
    codes = np.tile([10, 2, 7], 12)
    expected = fit("y ~ a*f", DATA.assign(f=list("uvw") * 12))
    assert ph.Design("y ~ . + C(f)", DATA.assign(f=codes)).columns[3:] == ("C(f)[7]", "C(f)[10]")
    idata = fit("y ~ a*C(f)", DATA.assign(f=codes))
    assert_same(idata, expected)
    assert_same(fit("y ~ a*f", DATA.assign(f=codes.astype(str))), expected)
    np.testing.assert_allclose(*(ph.predict(idata, DATA.assign(f=f)) for f in (codes, codes * 1.0)))


def arrow_backed(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


def test_the_event_is_the_second_category_however_the_response_arrives():
    words = ["yes", "no"] * 18
    y = pd.Categorical(words, ["yes", "no"], ordered=True)
    enum, data = pl.Series("y", words, pl.Enum(["yes", "no"])), DATA.assign(y=y)
    tables = [
        data,
        pa.table(data),
        arrow_backed(data),
        pl.DataFrame([pl.Series("a", DATA.a), enum]),
    ]
    responses = [y, data.y, data[["y"]], pd.Index(y), enum, enum.to_frame()]
    for arguments in [*(("y ~ a", x) for x in tables), *((DATA[["a"]], x) for x in responses)]:
        design = ph.Design(*arguments, family="bernoulli")
        assert (design.event, design.y.tolist()) == ("no", [0, 1] * 18)
    unordered = pa.table({"a": DATA.a, "y": pa.array(words).dictionary_encode()})
    for table in (unordered, arrow_backed(unordered)):
        assert ph.Design("y ~ a", table, family="bernoulli").event == "yes"


@pytest.mark.parametrize("dtype", [object, "string", pd.ArrowDtype(pa.string()), "category"])
def test_blank_text_is_missing_and_padding_is_no_level(dtype):
    with notice(r"9 of 36 rows .*\(f: 9\)"):
        design = ph.Design("y ~ f", DATA.assign(f=pd.Series(["u", " u", "", "v"] * 9, dtype=dtype)))
    assert design.columns == ("f[v]",)
    np.testing.assert_array_equal(design.X[:, 0] > 0, [0, 0, 1] * 9)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, arrow_backed])
def test_long_codes_stay_apart_beside_a_gap(table):
    with notice("Dropped 12 of 36"):
        design = ph.Design("y ~ C(g)", table({"y": DATA.y, "g": [2**60, 2**60 + 1, None] * 12}))
    assert design.columns == (f"C(g)[{2**60 + 1}]",)


def test_the_index_that_pandas_leaves_in_arrow_is_no_predictor():
    assert ph.Design("y ~ .", pa.table(DATA[DATA.a > 0])).columns == ("a", "b", "c")


def test_a_level_is_known_again_in_another_type():
    days = [dt.date(2020, 1, 1 + i % 3) for i in range(36)]
    for first, *others in [
        [pd.to_datetime(days), days, list(map(str, days))],
        [[0.1, 0.2, 0.7] * 12, np.float32([0.1, 0.2, 0.7] * 12)],
    ]:
        design = ph.Design("y ~ C(g)", DATA.assign(g=first))
        for column in others:
            np.testing.assert_array_equal(design.transform({"g": column}), design.X)


def test_gaps_in_weights_and_in_a_response_called_weights():
    data = DATA.assign(weights=DATA.y.mask(DATA.index < 2))
    with notice("Dropped 3 of 36"):
        design = ph.Design("weights ~ a", data, weights=np.ma.masked_equal(np.arange(1, 37), 36))
    np.testing.assert_array_equal(design.y, DATA.y[2:35])


@pytest.mark.parametrize(
    "names",
    [
        ["wind speed", "température", "a.b"],
        ["a:b", "a^2", "a"],
        ["x1", "x10", "x1:x10"],
        ["class", "2nd", "log"],
        ["Intercept", "$5 (US", "气温"],
        ["chain", "draw", "a/b"],
    ],
    ids=str,
)
def test_awkward_names(names, tmp_path):
    data = DATA.set_axis([*names, "the/response"], axis=1)
    plain = fit("y ~ .", DATA, degree=2, base=["b"], exclude=["a:c"])
    labels = ph.Design("`the/response` ~ .", data, degree=2).space.terms
    assert len(set(labels)) == 9
    for right in (".", " + ".join(f"`{name}`" for name in names)):
        idata = fit(
            f"`the/response` ~ {right}", data, degree=2, base=[labels[1]], exclude=[labels[5]]
        )
        assert_same(idata, plain)
    np.testing.assert_allclose(ph.predict(idata, data), ph.predict(plain, DATA))
    idata.to_netcdf(tmp_path / "result.nc")


def test_a_transformed_response():
    assert_same(fit("log(y) ~ a*b", DATA.assign(y=np.exp(DATA.y))), fit("y ~ a*b", DATA))
    with pytest.raises(ph.HeredityError, match=r"log\(y\) is undefined or infinite in row 0"):
        fit("log(y) ~ a", DATA)


@pytest.mark.parametrize("as_text", [True, False])
def test_a_stray_word_is_named(as_text):
    column = DATA.a.astype(str if as_text else object).copy()
    column[17] = "broken"
    with pytest.raises(ph.HeredityError, match="'a' should hold numbers, but row 17 has 'broken'"):
        fit("y ~ .", DATA.assign(a=column))
    with notice("a holds numbers as text"):
        assert_same(fit("y ~ .", DATA.assign(a=DATA.a.map(repr))), fit("y ~ .", DATA))


DAYS = pd.date_range("2020-01-01", periods=36)


@pytest.mark.parametrize(
    ("name", "column", "reason"),
    [
        ("id", np.arange(36), "identifier"),
        ("PlotID", np.arange(36)[::-1] * 7, "identifier"),
        ("Unnamed: 0", np.arange(36), "identifier"),
        ("who", [None, *(f"p{i}" for i in range(35))], "identifier"),
        ("when", DAYS, "dates"),
        ("when", DAYS - DAYS[0], "dates"),
        ("when", DAYS.tz_localize("UTC"), "dates"),
        ("when", [dt.date(2020, 1, 1 + i % 3) for i in range(36)], "dates"),
        ("when", ["03/04/2021", "04/04/2021"] * 18, "dates"),
        ("site", "north", "constant"),
        ("dose", [0.1 + 0.2, 0.3, np.nan] * 12, "constant"),
        ("notes", np.nan, "empty"),
    ],
)
def test_a_column_that_is_no_predictor_is_left_out_under_the_dot(name, column, reason):
    with notice(f"{name} was left out: .*{reason}"):
        assert_same(
            fit("y ~ .", DATA.assign(**{name: column}), degree=2), fit("y ~ .", DATA, degree=2)
        )


def test_naming_a_column_overrules_the_dot():
    data = DATA.assign(id=np.arange(36), when=DAYS)
    assert_same(fit("y ~ . - id - when", data), fit("y ~ .", DATA))
    assert_same(fit("y ~ .", data.assign(id=np.nan), exclude=["id", "when"]), fit("y ~ .", DATA))
    assert ph.Design("y ~ . - when", data, base=["id"]).space.base == ("id",)
    with notice("when was converted to a number of days"):
        assert_same(fit("y ~ a + when", data), fit("y ~ a + id", data))


def test_powers_stop_where_the_distinct_values_do():
    data = DATA.assign(two=[0, 1] * 18, three=[1.5, 2, 7] * 12)
    terms = ph.Design("y ~ two + three", data, degree=3).space.terms
    assert terms == ("two", "three", "two:three", "three^2", "two:three^2")
    with notice(r"Left out two\^2"):
        assert ph.Design("y ~ two^2", data).space.terms == ("two",)


def test_a_duplicate_column_adds_no_dimension():
    with notice(r"Aliased.*: copy \(with a\), total \(with a, b\)"):
        idata = fit(
            "y ~ a + b + copy + total", DATA.assign(copy=-2 * DATA.a, total=DATA.a + DATA.b)
        )
    score = ph.top_models(idata, 16).set_index("terms").log_bayes_factor.to_dict()
    one, two = oracle.log_bayes_factors(
        DATA.y, [np.c_[np.ones(36), DATA[x]] for x in ([], ["a"], ["a", "b"])]
    )[1:]
    assert [score["a",], score["a", "copy"]] == pytest.approx([one, one])
    assert score["a", "b", "copy", "total"] == pytest.approx(two)


def test_an_empty_cell_and_an_unused_level():
    cells = [cell for cell in itertools.product("uvw", "pq") if cell != ("w", "q")] * 7
    data = DATA[:35].assign(f=[f for f, _ in cells], h=[h for _, h in cells])
    with notice(r"Aliased.*f\[w\]:h\[q\]"):
        idata = fit("y ~ f*h", data.assign(f=pd.Categorical(data.f, list("tuvw"))))
    within = data.y - data.groupby(["f", "h"]).y.transform("mean")
    expected = ph.Intrinsic().log_bayes_factor(35, 5, 1, within.var() / data.y.var())
    assert ph.top_models(idata).query("size == 3").log_bayes_factor.item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize(
    ("shift", "scale"), [(1e9, 1), (0, 1e9), (0, 1e-9), (1e-9, 1e-12), (0, 1e100)]
)
def test_the_units_do_not_matter(shift, scale, heredity):
    # These binary fractions survive the shift exactly.
    data = (DATA * 64).round() / 64
    moved = fit("y ~ .", shift + scale * data, degree=2, heredity=heredity)
    assert_same(moved, fit("y ~ .", data, degree=2, heredity=heredity), atol=1e-6)


@pytest.mark.parametrize("standardize", [True, False])
def test_years_at_degree_four(standardize):
    t = np.arange(-18, 18)
    data = DATA.assign(y=DATA.y + (t / 8) ** 4)
    years = fit("y ~ t + a", data.assign(t=t + 2005), degree=4, standardize=standardize)
    assert_same(years, fit("y ~ t + a", data.assign(t=t / 10), degree=4), atol=1e-6)
    assert probabilities(years)["t^4"] > 0.5


# Longley (1967), from the NIST Statistical Reference Datasets.
LONGLEY = pd.DataFrame(
    [
        [60323, 83.0, 234289, 2356, 1590, 107608, 1947],
        [61122, 88.5, 259426, 2325, 1456, 108632, 1948],
        [60171, 88.2, 258054, 3682, 1616, 109773, 1949],
        [61187, 89.5, 284599, 3351, 1650, 110929, 1950],
        [63221, 96.2, 328975, 2099, 3099, 112075, 1951],
        [63639, 98.1, 346999, 1932, 3594, 113270, 1952],
        [64989, 99.0, 365385, 1870, 3547, 115094, 1953],
        [63761, 100.0, 363112, 3578, 3350, 116219, 1954],
        [66019, 101.2, 397469, 2904, 3048, 117388, 1955],
        [67857, 104.6, 419180, 2822, 2857, 118734, 1956],
        [68169, 108.4, 442769, 2936, 2798, 120445, 1957],
        [66513, 110.8, 444546, 4681, 2637, 121950, 1958],
        [68655, 112.6, 482704, 3813, 2552, 123366, 1959],
        [69564, 114.2, 502601, 3931, 2514, 125368, 1960],
        [69331, 115.7, 518173, 4806, 2572, 127852, 1961],
        [70551, 116.9, 554894, 4007, 2827, 130081, 1962],
    ],
    columns=["y", "x1", "x2", "x3", "x4", "x5", "x6"],
)


def test_longley():
    rescaled = (LONGLEY - LONGLEY.median()) / LONGLEY.std()
    for formula in ("y ~ .", "y ~ (x2 + x3 + x5 + x6)^2 + x1 + x4 + x6^2"):
        assert_same(fit(formula, LONGLEY), fit(formula, rescaled), atol=1e-6)
    every = fit("y ~ .", LONGLEY, base=LONGLEY.columns[1:])
    with mp.workdps(50):
        exact = mp.qr_solve(
            mp.matrix(np.c_[np.ones(16), LONGLEY.iloc[:, 1:]]), mp.matrix(LONGLEY.y.values)
        )[0]
    np.testing.assert_allclose(
        ph.coefficients(every)["mean"], [float(x) for x in exact], rtol=1e-10
    )


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_million_rows_with_nearly_equal_predictors(method):
    a, noise, error = np.random.default_rng(0).normal(size=(3, 10**6))
    b = 0.9999 * a + np.sqrt(1 - 0.9999**2) * noise
    data = pd.DataFrame({"a": a, "b": b, "y": a + 0.0141 * error})
    found = ph.top_models(fit("y ~ a*b", data, method=method)).set_index("terms")
    truth = oracle.Space(ph.Design("y ~ a*b", data[:99]).space)
    expected = dict(
        zip(map(truth.labels, truth.models), truth.log_bayes_factors(data, "y"), strict=True)
    )
    assert found.index[0] == ("a",)
    assert list(found.log_bayes_factor) == pytest.approx(
        [expected[m] for m in found.index], abs=1e-4, rel=0
    )


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_perfect_fit_warns_and_the_smallest_wins(method):
    data = DATA.assign(y=1 + 2 * DATA.a - DATA.a * DATA.b)
    with notice("fits the response perfectly"):
        idata = fit("y ~ .", data, degree=2, method=method)
    best = ph.top_models(idata, 1).iloc[0]
    assert (best.terms, round(best.probability, 6)) == (("a", "b", "a:b"), 1)
    means = ph.coefficients(idata, using="best")["mean"]
    np.testing.assert_allclose(means, [1, 2, 0, -1], atol=1e-9)
    np.testing.assert_allclose(ph.predict(idata, data), np.transpose([data.y] * 3), atol=1e-8)


def test_twelve_runs_and_28_terms():
    generator = [1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]
    runs = np.array([*(np.roll(generator, k) for k in range(11)), [-1] * 11])[:, :7]
    y = 3 * runs[:, 1] + 3 * runs[:, 1] * runs[:, 4] + np.random.default_rng(0).normal(0, 0.3, 12)
    idata = fit(runs, y, degree=2, heredity="weak")
    assert len(probabilities(idata)) == 28
    assert ph.top_models(idata, 1).terms[0] == ("x2", "x2:x5")


@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize(("formula", "n"), [("y ~ a", 36), ("y ~ a", 3), ("y ~ a + b", 3)])
def test_one_predictor_or_three_rows(formula, n, method):
    data = DATA[:n]
    idata = fit(formula, data, degree=2, method=method)
    truth = oracle.Space(ph.Design(formula, data, degree=2).space)
    exact = oracle.normalised(truth.log_priors(ph.HOP()) + truth.log_bayes_factors(data, "y"))
    np.testing.assert_allclose(probabilities(idata), exact @ truth.gamma, atol=1e-9)
    assert np.isfinite(ph.predict(idata, data)).all(axis=None)
    assert not ph.coefficients(idata).isna().any(axis=None)


def test_weights():
    w = np.linspace(0.2, 5, 36)
    expected = fit("y ~ .", DATA, weights=w, degree=2)
    assert abs(probabilities(expected) - probabilities(fit("y ~ .", DATA, degree=2))).max() > 0.01
    for factor in (1e-12, 1e200):
        scaled = fit("y ~ .", DATA.assign(w=factor * w), weights="w", degree=2)
        assert_same(scaled, expected)
        np.testing.assert_allclose(ph.predict(scaled, DATA), ph.predict(expected, DATA))
    with notice("Dropped 6 of \\d+ rows for zero weight"):
        zeroed = fit("y ~ .", DATA, weights=w * (DATA.index >= 6), degree=2)
    assert_same(zeroed, fit("y ~ .", DATA[6:], weights=w[6:], degree=2))
    for weights, message in [
        (np.where(DATA.index == 8, -1, w), "negative in row 8"),
        (0 * w, "0 rows are left"),
        (w[1:], "36 numbers"),
        (pd.Series(w)[::-1], "index"),
        ("weight", "no column 'weight'"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            fit("y ~ .", DATA, weights=weights)


def test_an_offset_is_subtracted():
    assert_same(fit("y ~ .", DATA, offset="c"), fit("y ~ a + b", DATA.assign(y=DATA.y - DATA.c)))


def test_a_base_term_and_its_ancestors_are_in_every_model():
    idata = fit("y ~ .", DATA, degree=2, base=["c:b"])
    assert not {"b", "c", "b:c"} & set(probabilities(idata).index)
    assert (idata.posterior["beta"].sel(column=["b", "c", "b:c"]) != 0).all()


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 51))).add_prefix("x")


@pytest.mark.parametrize(
    ("formula", "degree", "limit"),
    [
        ("x0 ~ .", 12, "limit is 2,000,000"),
        ("x0 ~ .^12", None, "limit of 50,000"),
        ("x0 ~ " + "(" * 10_000 + "x1" + ")" * 10_000, None, "limit of 50"),
        ("x0 ~ " + "log(" * 10_000 + "x1" + ")" * 10_000, None, "limit of 50"),
        ("x0 ~ I(" + "-" * 10_000 + "x1)", None, "limit of 5,000"),
        ("x0 ~ I(" + "-" * 1000 + "x1)", None, "limit of 200"),
        ("x0 ~ x1" + "^2" * 10_000, None, "limit of 5,000"),
        ("x0 ~ " + "*".join(f"x{j}" for j in range(1, 51)), None, "limit"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_the_absurd_is_refused_with_its_limit(formula, degree, limit):
    with pytest.raises(ph.HeredityError, match=limit):
        fit(formula, WIDE, degree=degree)


@pytest.mark.skipif(not SHARED.is_dir(), reason="These data are not distributed.")
def test_published_experiments():
    fatigue = fit("y ~ .", pd.read_csv(SHARED / "cast_fatigue.csv"), degree=2, heredity="weak")
    assert ph.top_models(fatigue, 1).terms[0] == ("F", "F:G")
    best = ph.top_models(fit("y ~ .", pd.read_csv(SHARED / "reactor.csv"), degree=2), 1).iloc[0]
    assert (best.terms, round(best.probability, 3)) == (("B", "D", "E", "B:D", "D:E"), 0.699)
