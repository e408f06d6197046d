import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import fit, probabilities, simulated

DATA = simulated(n=60, signal=1).assign(f=list("uvw") * 20)


@pytest.fixture(scope="module")
def idata():
    return fit("y ~ a*b + f", DATA)


def test_shifting_and_rescaling_a_predictor_changes_nothing():
    moved = DATA.assign(a=1000 - 37 * DATA.a, b=DATA.b / 1e4 + 2)
    first, second = (fit("y ~ a + b + f", data, degree=3) for data in (DATA, moved))
    pd.testing.assert_series_equal(probabilities(first), probabilities(second), atol=1e-8)
    pd.testing.assert_frame_equal(ph.predict(first, DATA), ph.predict(second, moved), atol=1e-6)


@pytest.mark.slow
def test_prediction_intervals_cover():
    covered = []
    for seed in range(150):
        data = simulated(n=90, seed=seed, signal=0.7)
        new = data[50:][data[50:][["a", "b", "c"]].abs().max(axis=1) < 2.5]
        found = ph.predict(fit("y ~ .", data[:50], degree=2, draws=1, chains=1), new)
        covered.append(new.y.between(found.lower, found.upper).mean())
    # The standard error of this mean is 0.004.
    assert 0.93 < np.mean(covered) < 0.97


def test_the_top_models_are_averaged_by_their_probabilities(idata):
    top = ph.top_models(idata, 3)
    each = [ph.predict(idata, DATA, using=terms, interval=None)["mean"] for terms in top.terms]
    expected = np.average(each, axis=0, weights=top.probability)
    np.testing.assert_allclose(ph.predict(idata, DATA, using=3)["mean"], expected)


@pytest.mark.parametrize("thin", [4, 100], ids=["table with gaps", "full table"])
@pytest.mark.slow
def test_a_sampled_average_matches_the_exact_one(ozone, thin):
    arguments = "ozone ~ hum + temp + dpg + ibt + vis", ozone[:60]
    options = {"degree": 2, "heredity": "weak", "prior": ph.EPP()}
    exact = ph.predict(fit(*arguments, **options), ozone[:20], interval="mean")
    sampled = fit(*arguments, method="mcmc", thin=thin, draws=2500, **options)
    # An interval is about four posterior sds, and 500 effective draws resolve 0.045 of one.
    error = (ph.predict(sampled, ozone[:20], interval="mean") - exact).abs().max(axis=1)
    assert (error < 0.05 * (exact.upper - exact.lower)).all()


def test_any_shape_of_table(idata):
    expected = ph.predict(idata, DATA)
    shuffled = DATA.assign(extra="x").drop(columns="y").iloc[[7, 3], ::-1].set_axis(["p", "q"])
    pd.testing.assert_frame_equal(
        ph.predict(idata, shuffled), expected.loc[[7, 3]].set_axis(["p", "q"])
    )
    np.testing.assert_allclose(ph.predict(idata, DATA[4:5]), expected[4:5])
    np.testing.assert_allclose(ph.predict(idata, DATA.iloc[4].to_dict()), expected[4:5])
    assert ph.predict(idata, DATA[:0]).shape == (0, 3)


def test_more_terms_than_rows():
    data = simulated(n=12, signal=8)
    idata = fit("y ~ .", data, degree=3)
    assert len(ph.inclusion(idata)) == 19
    found = ph.predict(idata, data)
    assert data.y.between(found.lower, found.upper).all()
    assert (found["mean"] - data.y).std() < 1.5
    with pytest.raises(ph.HeredityError, match="as many parameters"):
        ph.predict(idata, data, using=ph.inclusion(idata).index)


def test_a_missing_value_spoils_its_row_alone(idata):
    holed = DATA.copy()
    holed.loc[2, "a"] = holed.loc[5, "f"] = holed.loc[6, "c"] = np.nan
    expected = ph.predict(idata, DATA)
    expected.loc[[2, 5]] = np.nan
    pd.testing.assert_frame_equal(ph.predict(idata, holed), expected)
    assert ph.predict(idata, holed[2:3]).isna().all(axis=None)


def test_far_rows_get_a_notice(idata):
    with pytest.warns(ph.HeredityWarning, match="1 of 60 rows .* b is 40 in row 9"):
        found = ph.predict(idata, DATA.assign(b=DATA.b.where(DATA.index != 9, 40)))
    assert np.isfinite(found).all(axis=None)


def test_an_offset_given_as_numbers_is_needed_again():
    idata = fit("y ~ a", DATA, offset=DATA.c.to_numpy())
    with pytest.raises(ph.HeredityError, match="pass offset="):
        ph.predict(idata, DATA)
    plain = ph.predict(fit("y ~ a", DATA.assign(y=DATA.y - DATA.c)), DATA)
    np.testing.assert_allclose(ph.predict(idata, DATA, offset=np.full(60, 2.0)), plain + 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(f=DATA.f.where(DATA.index != 3, "z")), {}, "level 'z' .*row 3"),
        (DATA.drop(columns="b"), {}, "no column 'b'"),
        (DATA.assign(a=np.inf), {}, "infinite"),
        (DATA.assign(a="high"), {}, "should hold numbers"),
        (DATA, {"using": "worst"}, "using must be"),
        (DATA, {"using": 0}, "at least 1"),
        (DATA, {"using": ["a:b"]}, "parents"),
        (DATA, {"prob": 95}, "between 0 and 1"),
        (DATA, {"interval": "confidence"}, "interval must be"),
        (DATA, {"offset": "c"}, "had no offset"),
    ],
)
def test_bad_requests(idata, data, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.predict(idata, data, **options)
