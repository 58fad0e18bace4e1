from dataclasses import replace

import numpy as np
import pytest
from handmade_results import make_full_result, make_result

import jaxcal
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.result import Status
from jaxcal.verdict import describe, estimate, grade, judge, warnings_of, why_unusable

RESULT = make_full_result()


def changed(**figures):
    return replace(RESULT, diagnostics=replace(RESULT.diagnostics, **figures))


@pytest.mark.parametrize(
    "figures",
    [
        {},
        {"chi2": 2.1, "chi2_held": 2.8, "chi2_fitted": 1.9, "gain_scatter": 0.2},
        {"model_ratio": 0.9, "model_scatter": 0.15, "model_share": 0.5},
        {"model_ratio": np.nan, "model_scatter": np.nan, "model_share": np.nan},  # no model
        {"model_ratio": 1e-4, "flux_scale": "model"},  # raw data
        {"chi2": 1e6, "chi2_held": 5e6, "chi2_fitted": 1e6, "explained": 1 - 1e-9},  # no noise
        {"chi2": 0.1, "chi2_held": 0.3, "chi2_fitted": 0.1},  # the noise was overestimated
        {"dropped": {"not finite": 0}},
    ],
)
def test_ordinary_solves_draw_no_warning(figures):
    assert (warnings_of(changed(**figures)), grade(changed(**figures))) == ((), "good")


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"chi2": 16.0}, "is 4 times the thermal rms"),
        ({"chi2": 16.0, "explained": np.nan, "chi2_by_length": None}, "beyond the image"),
        ({"chi2": 4.0, "chi2_by_length": np.array([np.nan, 30, 3, 2, 2])}, "Short baselines"),
        ({"model_share": 0.04, "model_ratio": 0.01, "model_scatter": 2.0}, "hold 4% of"),
        ({"model_ratio": 0.0}, "mirrored"),
        ({"model_ratio": 1.53}, "1.53 times as bright"),
        ({"model_ratio": 1e-4}, "follow the data"),
        ({"model_ratio": 0.5, "flux_scale": "model"}, "follow the model"),
        ({"model_scatter": np.log(2)}, "by a factor of 2."),
        ({"gain_scatter": np.log(3)}, "vary by a factor of 3."),
        ({"gain_scatter": np.inf}, "wild"),
        ({"chi2_held": 4.0}, "overfits"),
        ({"chi2_held": 1e6, "explained": 1 - 1e-9}, "overfits"),
        ({"unsolved": ("m003",)}, "antenna m003."),
        ({"noisy": tuple(f"channel {number}" for number in range(9))}, "channel 5 and 3 more"),
        ({"noisy": ("antenna 3", "channel 7")}, "tools. Channel 7 is at 1500 MHz."),
        ({"noisy": ("time 2",)}, "Time 2 is 2017-04-27T09:13:20."),
        ({"dropped": {"not finite": 1200, "exactly zero": 7}}, "1,200 not finite, 7 exactly zero"),
    ],
)
def test_each_fault_draws_one_warning(figures, words):
    (warning,) = judge(changed(**figures).diagnostics, Status.CONVERGED)
    assert words in warning
    assert describe(changed(**figures)).startswith("Doubtful: read the warning")


PLAIN = {
    "chi2": 1.02, "chi2_plain": 1.05, "chi2_held": 1.2, "chi2_fitted": 0.95, "samples": 1e5, "held_samples": 5e3,
    "image_rms": 0.95, "image_highest": 4.8, "image_lowest": -4.6,
}  # fmt: skip
POOR = {"chi2": 2.0, "chi2_plain": 2.0}


@pytest.mark.parametrize(
    "figures",
    [
        {},
        {"image_lowest": -30.0, "image_apart": 4.0},  # beside a source that is far brighter still
        {"chi2_held": 1.6, "held_samples": 200},  # so few measure it poorly
        {"chi2_held": 1.5, "held_samples": 2000, "redundancy": 2.6},
        {"chi2_held": 3.0, "chi2_fitted": 2.6},  # the fit went on improving after they were let in
        {"chi2_plain": 1e6, "chi2_held": 5e6, "chi2_fitted": 1e6, "image_rms": 1e3, "explained": 1 - 1e-9},  # no noise
    ],
)
def test_a_fit_at_the_noise_is_good(figures):
    assert (warnings_of(changed(**PLAIN | figures)), grade(changed(**PLAIN | figures))) == ((), "good")


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"chi2_plain": 3.5}, "Without outliers χ² is 1.02"),
        ({"chi2": 1.4, "chi2_plain": 1.44}, "1.2 times the thermal rms (χ² = 1.44), and 2.2% of the data's"),
        (POOR, "The residual image is at the noise even so"),
        (POOR | {"image_rms": 5.0, "image_highest": 30.0}, "up to 27 mJy/beam (30σ) may be artefacts"),
        (POOR | {"explained": 1 - 1e-10}, "--precision double"),  # a bright source, in data that do have noise
        (POOR | {"chi2_by_channel": np.r_[np.ones(7), 9.0]}, "worst fit is in channel 7, which points to a spectral"),
        (POOR | {"chi2_by_time": np.r_[np.ones(11), 13.0]}, "worst fit is in time 11"),
        ({"chi2_held": 1.55}, "overfits"),
        ({"image_rms": 5.0}, "its rms is 5 times the thermal"),
        ({"image_highest": 12.0}, "(12σ)"),
        ({"image_highest": 12.0, "image_apart": 9.0}, "(12σ)"),
        ({"image_lowest": -30.0}, "negative source of -27 mJy"),
        ({"image_lowest": -30.0, "image_apart": 29.98, "image_by_lowest": 4.0}, "negative source of -27 mJy"),
        ({"image_lowest": -75.0, "image_apart": 25.0, "image_by_lowest": 1e4}, "around the brightest sources"),
        ({"off_source": ("time 2",)}, "No antenna has a signal at time 2."),
        ({"lines": ("RA 1°", "RA 2°")}, "spectral line: RA 1°; RA 2°."),
        ({"variables": ("RA 1°",)}, "varies in time: RA 1°."),
        ({"shared_polarisation": 0.1}, "the same 10% of polarisation"),
    ],
)
def test_a_robust_chi2_near_one_hides_no_fault(figures, words):
    (warning,) = warnings_of(changed(**PLAIN | figures))
    assert words in warning


VLBI = {"length": np.geomspace(1e7, 1e9, 5)}


@pytest.mark.parametrize(
    ("figures", "status", "remedy", "where_it_applies", "where_not"),
    [
        (POOR, Status.CONVERGED, "lower --solint", {"solint": 4}, {"solint": 1}),
        ({"gain_scatter": 1.0}, Status.CONVERGED, "lower --support", {"support": 3}, {"support": 1}),
        ({"chi2_held": 3.0}, Status.CONVERGED, "lower --support", {"support": 3}, {"support": 1}),
        ({}, Status.DIVERGED, "lower --support", {"support": 3}, {"support": 1}),
        ({}, Status.STALLED, "--precision double", {"precision": "single"}, {"precision": "double"}),
        ({"noisy": ("antenna 3",)}, Status.CONVERGED, "weighted down", {"robust": True}, {"robust": False}),
    ],
)
def test_a_remedy_is_given_only_where_it_can_apply(figures, status, remedy, where_it_applies, where_not):
    diagnostics = changed(**PLAIN | figures).diagnostics
    assert [remedy in judge(diagnostics, status, own)[0] for own in (where_it_applies, where_not)] == [True, False]


@pytest.mark.parametrize("figures", [POOR, POOR | {"chi2_by_length": np.array([30.0, 2, 2, 2, 2])}])
def test_vlbi_is_not_told_to_widen_its_image(figures):
    assert ["--size" in warnings_of(changed(**PLAIN | figures | own))[0] for own in ({}, VLBI)] == [True, False]


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (replace(RESULT, residual=np.nan * RESULT.residual), "not finite"),
        (changed(explained=-3.0), "backwards"),
    ],
)
def test_a_fit_that_is_not_finite_or_went_backwards_has_diverged_and_writes_no_column(result, words, monkeypatch):
    assert why_unusable(RESULT) is None
    monkeypatch.setattr("jaxcal.solver.solve.solve_fast", lambda *_: result)
    judged = jaxcal.solve(point_and_noise(1.0, 1, 10))
    assert (result.status, judged.status, grade(judged)) == (Status.CONVERGED, Status.DIVERGED, "doubtful")
    with pytest.raises(jaxcal.InputError, match=words):
        jaxcal.write_columns("obs.ms", judged, model="MODEL_DATA")


@pytest.mark.parametrize("figures", [None, Diagnostics(), RESULT.diagnostics])
def test_only_convergence_is_silent(figures):
    assert judge(figures, Status.CONVERGED) == ()
    for status, word in [(Status.STALLED, "stalled"), (Status.DIVERGED, "diverged"), (Status.MAX_CYCLES, "--cycles")]:
        (warning,) = judge(figures, status)
        assert word in warning


def test_the_solvers_own_warnings_are_kept():
    assert warnings_of(changed(warnings=("As it was said.",), chi2=9.0)) == ("As it was said.",)


def test_the_description_gives_the_figures():
    signs = np.where(np.indices(RESULT.image.shape).sum(axis=0) % 2, 1, -1)
    result = replace(changed(before=signs * 0.1, thermal_image=4e-4), residual=signs * 5e-4)
    assert describe(result).splitlines() == [
        "Good: the fit is near the thermal noise, and no check found a fault.",
        "  Residual image: rms 500 µJy/beam, 1.25 times the thermal noise; "
        "the background was 148 mJy/beam before calibration",
        "  Visibilities: χ² is 1.2, and 1.4 on rows kept out of the fit (1 is the thermal noise)",
        "  Terms of the full gains: gain, delay, bandpass, screen, leakage",
        "  Flux scale: the data's; known sources have 1.05 times their listed flux",
    ]


@pytest.mark.parametrize("figures", [None, Diagnostics()])
def test_a_solve_without_figures_is_not_called_good(figures):
    text = describe(replace(make_result(), diagnostics=figures))
    assert text.startswith("Unchecked")
    assert "nan" not in text


def point_and_noise(flux, channels, step):
    """Noise of 0.1 at weight 1, on a source at the centre."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(16, 1)
    shape = 6 * len(first), channels
    return jaxcal.Observation.from_rows(
        time=np.repeat(5e9 + step * np.arange(6), len(first)),
        antenna1=np.tile(first, 6),
        antenna2=np.tile(second, 6),
        uvw=np.tile(rng.normal(0, 300, (len(first), 3)), (6, 1)),
        frequency=1.4e9 + 1e4 * np.arange(channels),
        vis=flux + rng.normal(0, 0.05 / 2**0.5, (*shape, 2)) @ [1, 1j],
        weight=np.full(shape, 4.0),
    )


@pytest.mark.parametrize(
    ("data", "residual", "verdict"),
    [
        ((0.1, 4, 600), 0.1, "Unchecked: the fit is near"),
        ((0.1, 1, 10), 0.1, "Unchecked: the fit is near"),
        ((0.1, 4, 600), 0.3, "Doubtful"),
        ((10, 4, 600), 0.3, "Doubtful"),
        ((10, 4, 600), 0.1, "not compared"),  # so bright a sky could hide in the differences
        ((0.1, 1, 600), 0.3, "not compared"),  # no neighbours
    ],
)
def test_a_method_with_no_figures_of_its_own_is_judged_where_the_data_allow(data, residual, verdict):
    observation, result = point_and_noise(*data), replace(make_result(), settings={"noise": residual})
    figures = estimate(observation, result)
    assert verdict in describe(replace(result, diagnostics=figures))
    assert figures.start == 5e9
    if verdict != "not compared":
        assert (figures.thermal, figures.chi2) == pytest.approx((0.1, (residual / 0.1) ** 2), rel=0.2)
    assert np.isnan(estimate(observation, result, measured=False).chi2)
