import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats

import pymc_heredity as ph
from pymc_heredity.experiments.lenth import lenth
from tests.designs import confounded, factorial, plackett_burman, with_response
from tests.helpers import fit, simulated
from tests.plots.drawn import assert_legible, caption, draw, marked, unfolded, written

pytestmark = pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
# Box and Meyer's (1986) tensile strengths, in standard order, as Lenth (1989) analysed them.
STRENGTH = [43.7, 40.2, 42.4, 44.7, 42.4, 45.9, 42.2, 40.6]
STRENGTH += [42.4, 45.5, 43.6, 40.6, 44.0, 40.2, 42.5, 46.5]


def plotted(data, formula="y ~ .", **options):
    return draw(ph.plot_half_normal, fit(formula, data, **{"degree": 2, "draws": 20} | options))


def points(ax):
    found = np.vstack([marks.get_offsets() for marks in ax.collections])
    return found[np.argsort(found[:, 0])].T


def test_lenths_margins_are_those_of_bsmd():
    found = lenth([1, -2, 0.5, 12, -7, 0.25, 1.5], alpha=0.1)
    assert found == pytest.approx([1.5, 3.981721208, 9.848995884])
    for effects in ([1, 2], [1, 2, np.nan], [0, 0, 0, 5], [0, 0, 1, 90, 90]):
        with pytest.raises(ph.HeredityError, match="Lenth's method"):
            lenth(effects)


@pytest.mark.parametrize("degree", [1, 2])
def test_an_unreplicated_factorial_gives_the_textbook_values(degree):
    data = factorial("ABCD").assign(y=STRENGTH)
    ax = plotted(data.assign(A=150 + 20 * data.A, B=np.where(data.B > 0, "u", "v")), degree=degree)
    quantiles, sizes = points(ax)
    np.testing.assert_allclose(
        sizes, np.sort(abs(linalg.hadamard(16)[1:] @ STRENGTH / 8)), atol=1e-9
    )
    np.testing.assert_allclose(2 * stats.norm.cdf(quantiles) - 1, (np.arange(15) + 0.5) / 15)
    lines = ["Pseudo standard error", "Margin of error", "Simultaneous margin"]
    (x, y), (_, margin), (_, simultaneous) = (marked(ax, k)[0].get_xydata()[1] for k in lines)
    # From BsMD::LenthPlot.
    assert [y / x, margin, simultaneous] == pytest.approx([0.225, 0.578380913, 1.174196534])
    assert unfolded(written(ax)) == ["A:B:C:D", "B:C:D"]
    assert "not orthogonal" not in caption(ax)


def test_aliases_are_named_and_share_their_probability():
    ax = plotted(confounded(), heredity="weak")
    assert {"A", "C"} < set(unfolded(written(ax))) < {"A", "C", "A:B = C:D", "C:D = A:B"}
    assert len(marked(ax, "Probability over 0.75")[0].get_offsets()) == 3
    assert "Residual contrasts: 8." in caption(ax)
    assert_legible(ax)
    assert "A:B = C:D" in unfolded(written(plotted(confounded(), degree=1)))
    assert any("≈" in text for text in unfolded(written(plotted(confounded()[1:]))))


def test_centre_points_and_blocks_leave_effects_in_their_units():
    runs = pd.concat([factorial("ABC"), factorial("ABC", [0]), factorial("ABC", [0])])
    data = with_response(pd.concat([runs.assign(block="u"), runs.assign(block="v")]), "5*A")
    data["y"] += 100 * (data.block == "v")
    ax = plotted(data, "y ~ A*B*C + block", degree=None, base=["block"])
    sizes, means = points(ax)[1], data.groupby("A").y.mean()
    assert len(sizes) == 18
    assert sizes[-1] == pytest.approx(means[1] - means[-1])
    within = data.y - data.groupby("block").y.transform("mean")
    assert sizes @ sizes == pytest.approx(within @ within * 4 / 16)


def test_columns_that_are_not_orthogonal_are_adjusted_in_turn():
    data = with_response(plackett_burman("ABCD"), "4*A + 4*B + 9*A*B")
    ax = plotted(data)
    mains, product = np.c_[np.ones(12), data[list("ABCD")]], data.A * data.B
    rest = product - mains @ (product @ mains) / 12
    assert points(ax)[1][-1] == pytest.approx(rest @ data.y / np.linalg.norm(rest) / 3**0.5)
    assert unfolded(written(ax))[0] == "A:B"
    assert "not orthogonal" in caption(ax)


def test_a_factorial_with_three_levels_is_orthogonal():
    data = with_response(factorial("AB", [1, 2, 3]), "20*(A - 2)**2")
    ax = plotted(data.assign(B=data.B.map({1: "u", 2: "v", 3: "w"})))
    assert unfolded(written(ax))[0] == "A^2"
    assert "orthogonal" not in caption(ax)
    assert "Residual" not in caption(ax)


def test_awkward_names_and_small_axes(awkward):
    assert_legible(draw(ph.plot_half_normal, awkward))
    figure = Figure((9, 2))
    axes = figure.subplots(1, 2)
    assert ph.plot_half_normal(awkward, 1, ax=axes[0]) is axes[0]
    np.testing.assert_array_equal(figure.get_size_inches(), (9, 2))


def test_where_it_makes_no_sense(ozone_fit, small):
    counts = confounded().assign(y=np.arange(16))
    crowded = with_response(factorial("AB", C="AB").assign(D=[1, 2, 4, 3]))
    for call, words in [
        (lambda: draw(ph.plot_half_normal, ozone_fit), "330 rows"),
        (lambda: draw(ph.plot_half_normal, small, 0), "n must be"),
        (lambda: draw(ph.plot_half_normal, simulated()), "result of ph"),
        (lambda: plotted(counts, family="poisson", degree=1), "Gaussian response"),
        (lambda: plotted(crowded, degree=1), "each of 4 main effects"),
        (lambda: plotted(factorial("ABC").assign(y=lambda d: d.A)), "exactly zero"),
    ]:
        with pytest.raises(ph.HeredityError, match=words):
            call()
