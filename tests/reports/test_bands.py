import io

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table

pytestmark = pytest.mark.usefixtures("close_figures")


def points(panel):
    return panel.collections[-1].get_offsets()[:, 1]


def test_each_species_has_its_band_and_its_data(sir, school):
    result = rn.filter(sir, school, "gpf")
    panels = result.plot().axes
    assert [panel.get_ylabel() for panel in panels] == ["S", "I", "R"]
    assert [len(panel.collections) for panel in panels] == [1, 2, 1]
    np.testing.assert_array_equal(panels[1].lines[0].get_ydata(), result.mean.sel(species="I"))
    np.testing.assert_array_equal(points(panels[1]), school["in_bed"])
    band = panels[1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == result.quantile(0.95).sel(species="I").max()


def test_methods_overlay_on_given_axes(sir, school):
    figure = rn.filter(sir, school, "lna").plot("I")
    assert rn.filter(sir, school, "gpf").plot("I", ax=figure.axes[0]) is figure
    assert len({line.get_color() for line in figure.axes[0].lines}) == 2
    with pytest.raises(rn.InputError, match="one Axes for each"):
        rn.filter(sir, school, "gpf").plot(ax=figure.axes[0])


def test_scaled_data_are_drawn_as_counts_and_mixed_data_on_their_own_panel():
    model = rn.parse(
        'A -> B @ 0.1\nA = 50\nobserve a ~ Normal(2 * A + 7, 9)\nobserve "$\\x$" ~ Poisson(A + B)'
    )
    figure = rn.filter(model, table([1, 2], a=[97, 87], **{"$\\x$": [48, 53]}), "lna").plot()
    assert points(figure.axes[0]).tolist() == [45, 40]
    assert points(figure.axes[2]).tolist() == [48, 53]
    np.testing.assert_allclose(figure.axes[2].lines[0].get_ydata(), 50)
    figure.savefig(io.BytesIO())  # raises if the name is read as maths


def test_a_heat_map_holds_the_exact_probabilities():
    model = rn.parse("0 -> X @ 5\nobserve y ~ Poisson(X)")
    result = rn.filter(model, table([2], y=[np.nan]), "exact", at=[1, 2])
    cells = result.plot(kind="heatmap").axes[0].collections[0].get_array()
    expected = stats.poisson.pmf(np.arange(len(cells))[:, None], [5, 10])
    np.testing.assert_allclose(cells, expected, atol=1e-9)


def test_names_stay_text_in_a_notebook():
    name = "<script>$x$ *b*</script>"
    model = rn.parse(f'A_1 -> 0 @ k\nA_1 = 50\nk = 0.1\nobserve "{name}" ~ Poisson(A_1)')
    data = table([1, 2, 3], **{name: [44, 40, 39]})
    typeset = model._repr_markdown_()
    assert r"\text{A}\_\text{1} \to \emptyset" in typeset
    assert not set("<*") & set(typeset)
    assert typeset.count("$") == 4
    for result in (rn.check(model, data, "gpf"), rn.forecast(model, data, [4], "gpf").observations):
        html = result._repr_html_()
        assert "&lt;script&gt;" in html
        assert "<script>" not in html
        assert "tex2jax_ignore" in html


def test_a_plot_has_one_legend_and_one_time_label(sir, school):
    figure = rn.filter(sir, school, "lna").plot()
    rn.filter(sir, school, "gpf").plot(ax=figure.axes)
    assert [panel.get_xlabel() for panel in figure.axes] == ["", "", "time"]
    [legend] = filter(None, (panel.get_legend() for panel in figure.axes))
    assert [each.get_text()[:6] for each in legend.get_texts()] == ["lna: m", "gpf: m", "in_bed"]


@pytest.mark.parametrize("switch", ["0 -> G ; 1 - G\nG -> 0 @ 1", "G <-> H @ 1, 1\nH = 1"])
def test_a_promoters_band_stays_within_0_and_1(switch):
    model = rn.parse(f"{switch}\nobserve y ~ Normal(G, 9)")
    panel = rn.filter(model, table([1, 2], y=[0.2, 0.7]), "lna").plot("G").axes[0]
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (0, 1)


COUNTED = "arrival: 0 -> X @ 20\nobserve y ~ Binomial(arrival, 0.25)"


@pytest.mark.parametrize("method", ["exact", "bootstrap:20000"])
def test_incidence_is_drawn_with_its_fitted_curve(method):
    counts = np.array([2, 9, 5])
    result = rn.filter(rn.parse(COUNTED), table([1, 2, 3], y=counts), method, seed=1)
    panel = result.plot().axes[-1]
    # The arrivals that go uncounted are Poisson(15), whatever is counted.
    np.testing.assert_allclose(panel.lines[0].get_ydata(), (counts + 15) / 4, atol=0.06)
    np.testing.assert_array_equal(points(panel), counts)


def test_incidence_has_no_curve_between_rows():
    result = rn.filter(rn.parse(COUNTED), table([1, 2], y=[2, 9]), "gpf", at=[0.5, 1, 1.5, 2])
    assert not result.plot().axes[-1].lines
