import io
from dataclasses import replace

import numpy as np
import pytest
from handmade_results import make_result
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxcal import plots
from jaxcal.errors import InputError


def draw(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1]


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


@pytest.mark.parametrize(("against", "count"), [("direction", 3), ("time", 3), ("time", 12), ("antenna", 3)])
def test_antenna_names_are_drawn_as_text(against, count):
    result = make_result(antennas=count)
    names = tuple(rf"_$\nonsense{number}$" for number in range(count))
    figure = plots.screens(replace(result, screens=replace(result.screens, antenna_names=names)), against=against)
    draw(figure)
    assert set(names) <= {text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))}


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"against": "colour"}, "direction"), ({"interval": 4}, "0 to 3"), ({"antennas": ["x"]}, "'m000'")],
)
def test_wrong_choices_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        plots.screens(make_result(), **options)
