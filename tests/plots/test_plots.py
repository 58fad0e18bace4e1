import io
from dataclasses import replace

import numpy as np
import pytest
from handmade_results import make_chain, make_full_result, make_result
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxcal import plots
from jaxcal.data.chain import GainTerm, Shapes
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.result import Polarised, Status
from jaxcal.errors import InputError
from jaxcal.plots.terms import term_tiles


def draw(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1]


def texts(figure):
    return [item.get_text() for item in figure.findobj(lambda item: hasattr(item, "get_text"))]


def panel(figure, start):
    (axes,) = (axes for axes in figure.axes if axes.get_title().startswith(start))
    return axes


def test_one_bright_pixel_of_a_large_image_appears_in_the_north_east():
    result = make_result((1100, 1001), listed=False, cell=np.radians(1 / 3600))
    image = np.zeros(result.image.shape)
    image[550 + 300, 500 - 240] = 3
    figure = plots.report(replace(result, image=image))
    page, axes = draw(figure), figure.axes[0]
    assert axes.get_xlabel() == "Offset east (arcmin)"
    x, y = axes.transData.transform((4, 5)).astype(int)
    assert x < axes.transData.transform((0, 0))[0]
    assert y > axes.transData.transform((0, 0))[1]
    assert page[y - 2 : y + 3, x - 2 : x + 3, 1].max() > 240
    assert page[y + 10, x, 1] < 50


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fill", [0.0, np.nan, 1e200])
def test_a_failed_solve_still_has_a_report(fill):
    result = make_result(support=1)
    result.screens.solved[:] = False
    blank = np.full(result.image.shape, fill)
    figure = plots.report(replace(result, image=blank, residual=blank, objective=(np.array([fill]),)))
    figure.savefig(io.BytesIO(), format="raw")
    assert f"peak {np.nan_to_num(fill):g} Jy" in figure.axes[0].get_title()


def test_the_report_leads_with_the_verdict_and_shows_the_fit():
    result = make_full_result()
    result.diagnostics.chi2_by_antenna[3] = 40
    figure = plots.report(replace(result, diagnostics=replace(result.diagnostics, noisy=(r"antenna $\odd$",))))
    draw(figure)
    first, second = sorted(figure.texts, key=lambda text: -text.get_position()[1])[:2]
    assert first.get_text().startswith("Doubtful")
    assert r"antenna $\odd$" in second.get_text()
    assert panel(figure, "Before").get_position().x1 < panel(figure, "After").get_position().x0
    rms, thermal = panel(figure, "Residual rms").lines[:2]
    assert (rms.get_ydata()[[0, 2]].tolist(), list(thermal.get_ydata())) == ([30, 2], [1, 1])
    for heading, name in [("antenna", "antenna"), ("time", "time"), ("channel", "channel"), ("baseline", "length")]:
        drawn = panel(figure, f"χ² by {heading}").lines[0].get_ydata()
        np.testing.assert_array_equal(drawn, getattr(result.diagnostics, f"chi2_by_{name}"))
    assert [text.get_text() for text in panel(figure, "χ² by antenna").texts] == [" m003", *"01234", "1", "10"]
    assert set(result.screens.terms) <= set(texts(figure))


@pytest.mark.parametrize("fill", [0.0, np.nan, np.inf, 1e200])
def test_a_diverged_solve_with_every_part_has_a_report(fill):
    result = make_full_result()
    arrays = {name: value for name, value in vars(result.diagnostics).items() if name.startswith(("chi2_by", "before"))}
    figures = replace(result.diagnostics, **{name: np.full(value.shape, fill) for name, value in arrays.items()})
    result.screens.chain.terms[0].coefficients[:] = fill
    planes = Polarised(*np.full((3, *result.polarised.image.shape), fill))
    figure = plots.report(replace(result, diagnostics=figures, polarised=planes, status=Status.DIVERGED))
    draw(figure)
    assert any("diverged, and" in text for text in texts(figure))


def test_figures_that_were_not_measured_are_left_out():
    figure = plots.report(replace(make_result(), diagnostics=Diagnostics(chi2_by_cycle=np.zeros(0))))
    assert [axes.get_title().split(":")[0] for axes in figure.axes] == ["Image", "Residual"]


def test_a_polarisation_stick_turns_from_north_through_east():
    result = make_full_result(cell=np.radians(1 / 60))
    result.polarised.image[:] = 0
    result.polarised.image[:2, 20 + 5, 24 - 8] = np.cos(np.radians(60)), np.sin(np.radians(60))
    east, north = panel(plots.report(result), "Polarised: peak 1 Jy/beam").lines[-1].get_xydata()[:2].T
    assert (east.mean(), north.mean()) == pytest.approx((8, 5))
    assert np.degrees(np.arctan(np.diff(east) / np.diff(north))) == pytest.approx([30])


def test_the_report_shows_each_term_along_its_own_axis():
    result = make_full_result()
    chain = result.screens.chain
    direction = Shapes.peeled(np.array([[2.0, -1.0, 0.1]]))
    outside = GainTerm("outside", "both", np.full((4, 5, 1, 1), np.log(3)), np.ones((8, 1)), direction)
    level = GainTerm("gain", "both", np.ones((1, 1, 1, 1)), np.linspace(-0.01, 0.01, 8)[:, None], chain.terms[0].shapes)
    screens = replace(result.screens, chain=replace(chain, terms=(*chain.terms, outside, level)))
    tiles = {tile.heading: dict(tile.pictures) for tile in term_tiles(replace(result, screens=screens))}
    both, difference, _, bandpass, _, leak = (term.coefficients[..., 0] for term in chain.terms)
    np.testing.assert_allclose(tiles["gain"]["LL"][4], np.exp(both - difference)[:, 4, 0])
    np.testing.assert_allclose(tiles["bandpass"][""], np.exp(bandpass[0]))
    np.testing.assert_allclose(tiles["leakage"]["RL"][:, :1], leak[0])
    np.testing.assert_allclose(tiles["outside"][""][0], 3)
    assert (list(tiles["leakage"]), tuple(tiles["screen"])) == (["RL"], screens.antenna_names)


def test_curves_hold_a_chains_terms_and_their_product():
    result = make_full_result()
    gain, difference, delay, bandpass, *_ = (term.coefficients[:, 3, :, 0] for term in result.screens.chain.terms)
    figure = plots.screens(result, against="frequency", antennas=["m003"], term="delay")
    megahertz, phase = figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(megahertz, np.linspace(1300, 1500, 8))
    np.testing.assert_allclose(np.radians(phase), delay[0, 0] * np.linspace(-1, 1, 8))

    screen = np.abs(result.screens.jones(8, 12, 1.4e9, term="screen")[:, 0, 3, 0, 0, 0])
    figure = plots.screens(result, against="time", antennas=["m003"])
    assert [text.get_text().split(", ")[1] for text in figure.texts] == ["RR", "LL", "RL"]
    for axes, sign in zip(figure.axes[::2], (1, -1), strict=False):
        expected = np.exp((gain + sign * difference)[:, 0] + bandpass[0, 3:5].mean()) * screen
        np.testing.assert_allclose(axes.lines[0].get_ydata(), np.abs(expected))


def test_a_direction_map_has_north_up_and_leaves_unsolved_screens_blank():
    result = make_result()
    figure = plots.screens(result, antennas=["m004"], interval=1)
    corners = result.screens.gains([39, 39, 0, 0], [0, 47, 0, 47], 1.4e9)[1, 0, 4]
    for axes, expected in zip(figure.axes, [np.abs(corners), np.angle(corners, deg=True)], strict=False):
        tile = axes.images[0].get_array().compressed().reshape(32, 32)
        np.testing.assert_allclose(tile[[0, 0, -1, -1], [0, -1, 0, -1]], expected)
    assert plots.screens(result, antennas=["m002"], interval=1).axes[0].images[0].get_array().count() == 0


def test_curves_hold_the_gains():
    result = make_result()
    expected = np.abs(result.screens.gains([8, 20], [12, 24], 1.4e9))[:, 0]
    expected[1, 2] = np.nan
    in_time = plots.screens(result, against="time", antennas=["m002"]).axes[0].lines[0]
    np.testing.assert_allclose(in_time.get_ydata(), expected[:, 2, 0])
    by_antenna = plots.screens(result, against="antenna", interval=1).axes[0].lines[0]
    np.testing.assert_allclose(by_antenna.get_ydata(), expected[1, :, 1])


@pytest.mark.parametrize(
    ("against", "count"), [("direction", 3), ("time", 3), ("time", 12), ("frequency", 12), ("antenna", 3)]
)
def test_antenna_names_are_drawn_as_text(against, count):
    result = make_result(antennas=count)
    names = tuple(rf"_$\nonsense{number}$" for number in range(count))
    figure = plots.screens(replace(result, screens=replace(result.screens, antenna_names=names)), against=against)
    draw(figure)
    assert set(names) <= set(texts(figure))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"against": "colour"}, "direction"),
        ({"interval": 4}, "0 to 3"),
        ({"antennas": ["x"]}, "'m000'"),
        ({"term": "delay"}, "from screen"),
    ],
)
def test_wrong_choices_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        plots.screens(make_result(), **options)


def test_one_channel_and_one_time_can_be_drawn():
    result = make_result()
    first = {name: getattr(result.screens, name)[:1] for name in ("coefficients", "intervals", "solved")}
    screens = replace(result.screens, band=(1.4e9, 1.4e9), **first)
    one = np.ones(1)
    figures = Diagnostics(chi2_by_channel=one, frequency=1.4e9 * one, chi2_by_time=one, time=one, chi2_by_cycle=one)
    result = replace(result, screens=replace(screens, chain=make_chain(screens, 1)), diagnostics=figures)
    figure = plots.report(result)
    draw(figure)
    assert "1400" in texts(panel(figure, "χ² by channel"))
    assert plots.screens(result, against="frequency").axes[0].lines[0].get_xdata().tolist() == [1400]
