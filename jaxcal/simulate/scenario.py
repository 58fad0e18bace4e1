"""Every option of a simulation, defined once, and the presets."""

from dataclasses import dataclass, replace
from math import radians
from typing import Any, Self

from jaxcal.errors import InputError
from jaxcal.options import MAX_SUPPORT, check_options, option

MAX_VALUES = 10**8  # visibilities, or coefficients of the screens
MAX_PRODUCTS = 10**13  # terms of the direct sum

_ARCSECOND = radians(1 / 3600)
_POINTS = {
    "sky": "points",
    "screens": "fourier",
    "array": "random",
    "coverage": "cells",
    "antennas": 200,
    "times": 1,
    "channels": 1,
    "frequency": 1.4e9,
    "bandwidth": 32e6,
    "size": 128,
    "scale": 2 * _ARCSECOND,
    "noise": 0.0,
    "flagged": 0.0,
    "support": 7,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "points": _POINTS,
    "extended": _POINTS | {"sky": "extended", "antennas": 100, "times": 10, "support": 9},
    "field": _POINTS
    | {
        "sky": "field",
        "screens": "physical",
        "array": "core",
        "coverage": "exact",
        "antennas": 64,
        "times": 24,
        "interval": 300.0,
        "channels": 4,
        "frequency": 1.312e9,
        "size": 1024,
        "scale": 2.5 * _ARCSECOND,
        "noise": 3.5e-3,
        "flagged": 0.1,
    },
}
_PRESETS["survey"] = _PRESETS["field"] | {
    "sky": "survey",
    "channels": 8,
    "bandwidth": 640e6,
    "off_pixel": 0.5,
    "gaussians": 0.3,
    "halo": 0.05,
    "outside": 2,
    "index_low": -1.3,
    "index_high": 0.1,
    "dish": 13.5,
    "correlations": 2,
    "feed_error": 0.03,
    "delay": 1e-10,
    "ripple": 0.01,
}
_FIELD = {"bright": 10, "faint": 150, "flux_error": 0.05, "index_low": 0.0, "index_high": 0.0}
# Every effect is off, so that each can be tried alone; the preset of the same name switches on the usual ones.
_SURVEY = (
    _FIELD
    | dict.fromkeys(("off_pixel", "gaussians", "halo", "polarised", "rotation_measure"), 0.0)
    | {"remnant": 0.0, "radio_galaxy": 0.0, "extent": 40.0}
    | dict.fromkeys(("dish", "feed_error", "delay", "ripple", "leakage", "smearing"), 0.0)
    | {"outside": 0, "correlations": 1, "feeds": "linear", "mount": "alt-az", "raw": False}
)
# For each kind of sky and of screens, the options that it uses, with defaults for those that no preset sets.
_USES: dict[str, dict[str, dict[str, Any]]] = {
    "sky": {
        "points": {"bright": 10, "faint": 10, "energy": 0.1},
        "field": _FIELD,
        "extended": {"kappa": 0.5},
        "survey": _SURVEY,
    },
    "screens": {
        "fourier": {"support": None, "spread": 0.05},
        "physical": {"strength": 1.0},
        "ionosphere": {"strength": 1.0},
        "turbulent": {"strength": 1.0},
        "pointing": {"strength": 1.0},
        "none": {},
    },
}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What to simulate. None takes the preset's default."""

    preset: str = option(
        "points",
        str,
        "The paper's two experiments, or a MeerKAT-like field: ideal, or realistic (survey).",
        choices=tuple(_PRESETS),
    )
    sky: str | None = option(
        None,
        str,
        "Three levels of points, single pixels, an extended source, or points and Gaussians anywhere.",
        choices=tuple(_USES["sky"]),
    )
    screens: str | None = option(
        None,
        str,
        "The gains; physical is ionosphere, pointing and drifting amplitudes.",
        choices=tuple(_USES["screens"]),
    )
    array: str | None = option(
        None,
        str,
        "Antennas over a square or around a dense core, unless a layout is given.",
        choices=("random", "core"),
    )
    coverage: str | None = option(
        None, str, "Whole uv cells without w, as in the paper, or exact tracks.", choices=("cells", "exact")
    )
    antennas: int | None = option(None, int, "Antennas; of a layout, the first so many.", low=2, high=4096)
    times: int | None = option(None, int, "Time stamps.", low=1, high=100_000)
    interval: float | None = option(
        None, float, "Seconds between time stamps; the paper's presets span ten hours.", low=1e-3, high=1e7
    )
    channels: int | None = option(None, int, "Frequency channels.", low=1, high=65536)
    frequency: float | None = option(None, float, "The middle of the band, in Hz.", low=1e5, high=1e13)
    bandwidth: float | None = option(None, float, "The width of the whole band, in Hz.", low=1e3, high=1e13)
    size: int | None = option(None, int, "Image side in pixels.", low=8, high=8192)
    scale: float | None = option(None, float, "Pixel size, such as 2.5asec.", low=1e-14, high=0.5, unit="angle")
    support: int | None = option(
        None, int, "Coefficients along each side of a fourier screen, odd.", low=1, high=MAX_SUPPORT
    )
    spread: float | None = option(None, float, "Standard deviation of a fourier screen's coefficients.", low=0, high=10)
    strength: float | None = option(None, float, "A factor on the errors of any screens but fourier.", low=0, high=20)
    bright: int | None = option(None, int, "Known sources (points, field, survey).", low=1, high=10_000)
    faint: int | None = option(None, int, "Unknown sources (points, field, survey).", low=0, high=100_000)
    energy: float | None = option(
        None, float, "ℓ2 norm of the faint sources; the known have 10 (points).", low=0, high=1e6
    )
    kappa: float | None = option(
        None, float, "κ, the ℓ2 norm of the unknown sky over that of the known (extended).", low=0, high=1e6
    )
    flux_error: float | None = option(
        None, float, "Fractional error of the known fluxes (field, survey).", low=0, high=1
    )
    index_low: float | None = option(None, float, "The lowest spectral index (field, survey).", low=-10, high=10)
    index_high: float | None = option(None, float, "The highest spectral index (field, survey).", low=-10, high=10)
    off_pixel: float | None = option(
        None, float, "The most that a source is off a pixel's centre, in pixels (survey).", low=0, high=0.5
    )
    gaussians: float | None = option(None, float, "The share of sources that are resolved (survey).", low=0, high=1)
    halo: float | None = option(None, float, "The flux of an unknown diffuse source, in Jy (survey).", low=0, high=1e6)
    remnant: float | None = option(
        None, float, "The flux of an unknown shell with filaments, in Jy (survey).", low=0, high=1e6
    )
    radio_galaxy: float | None = option(
        None, float, "The flux of an unknown galaxy with two lobes, in Jy (survey).", low=0, high=1e6
    )
    extent: float | None = option(
        None, float, "The length of the remnant and of the radio galaxy, in pixels (survey).", low=1, high=200
    )
    outside: int | None = option(
        None, int, "Known sources beyond the image, with gains of their own (survey).", low=0, high=100
    )
    polarised: float | None = option(None, float, "The highest degree of polarisation (survey).", low=0, high=0.99)
    rotation_measure: float | None = option(
        None, float, "The largest rotation measure, in rad/m² (survey).", low=0, high=1e7
    )
    dish: float | None = option(
        None, float, "Dish diameter in metres, for a Gaussian beam; 0 is no beam (survey).", low=0, high=1e4
    )
    correlations: int | None = option(
        None, int, "1 for Stokes I, 2 for the parallel hands, or 4 (survey).", low=1, high=4
    )
    feeds: str | None = option(None, str, "The kind of feed (survey).", choices=("linear", "circular"))
    mount: str | None = option(
        None, str, "Feeds on an alt-az mount turn against the sky (survey).", choices=("alt-az", "equatorial")
    )
    feed_error: float | None = option(
        None, float, "The rms fraction by which a feed's gain departs from the pair's (survey).", low=0, high=1
    )
    delay: float | None = option(None, float, "The rms delay of an antenna, in seconds (survey).", low=0, high=1e-3)
    ripple: float | None = option(None, float, "The rms error of the bandpass, a fraction (survey).", low=0, high=1)
    leakage: float | None = option(None, float, "The rms leakage between the feeds (survey).", low=0, high=0.5)
    smearing: float | None = option(
        None, float, "The share of the steps in time and frequency that a sample averages (survey).", low=0, high=1
    )
    raw: bool | None = option(None, bool, "Uncalibrated data: any phase, scale, delay and bandpass (survey).")
    noise: float | None = option(None, float, "The rms of a complex Stokes I visibility, in Jy.", low=0, high=1e12)
    flagged: float | None = option(None, float, "The fraction of rows to flag.", low=0, high=0.99)
    seed: int = option(0, int, "The seed of every random draw.", low=0)

    def __post_init__(self) -> None:
        check_options(self)

    def resolved(self) -> Self:
        """The scenario with every option that it uses filled in. Refuses unused options and absurd sizes."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        values = _PRESETS[self.preset] | given
        for part, kinds in _USES.items():
            used = kinds[values[part]]
            for name in sorted({name for options in kinds.values() for name in options} - used.keys()):
                if name in given:
                    users = " or ".join(kind for kind in kinds if name in kinds[kind])
                    raise InputError(
                        f"{name} has no effect with {part} {values[part]}; drop it, or set {part} to {users}"
                    )
                values.pop(name, None)
            values = used | values
        _check_together(values)
        return replace(self, **values)


def _check_together(values: dict[str, Any]) -> None:
    antennas, times, channels, size = (int(values[name]) for name in ("antennas", "times", "channels", "size"))
    visibilities = times * channels * antennas * (antennas - 1) // 2 * (4 if values["sky"] == "survey" else 1)
    coefficients = times * antennas * int(values.get("support", 3)) ** 2
    sources = values.get("bright", 0) + values.get("faint", 0)
    objects = bool(values.get("remnant")) + bool(values.get("radio_galaxy"))
    if objects:
        if values["extent"] > 0.8 * size:
            raise InputError(
                f"extent is {values['extent']:g} pixels, too long for the image; give at most {0.8 * size:g}"
            )
        sources += objects * values["extent"] ** 2
    pixels = {"points": 9 * (sources + 200), "field": sources, "extended": size**2, "survey": 8 * sources}[
        values["sky"]
    ]
    # A complex exponential costs about as much as 200 terms of a matrix product.
    products = times * channels * antennas * (antennas + 200) * int(pixels)
    for count, limit, what in [
        (visibilities, MAX_VALUES, "visibilities"),
        (coefficients, MAX_VALUES, "screen coefficients"),
        (products, MAX_PRODUCTS, "terms of the direct sum"),
    ]:
        if count > limit:
            raise InputError(
                f"{count:.2g} {what} are over the limit of {limit:.0e}; "
                "ask for fewer antennas, times, channels or pixels"
            )
    if size * values["scale"] >= 2**0.5:
        raise InputError("the corners of the image lie below the horizon; give a smaller size or scale")
    if values.get("outside") and size * values["scale"] >= 0.75:
        raise InputError("sources beyond so wide an image lie below the horizon; give outside 0, or a smaller scale")
    if values.get("smearing") and values["coverage"] == "cells":
        raise InputError("smearing needs the true tracks of the antennas; give coverage exact")
    if values.get("correlations") == 3:
        raise InputError("correlations is 3; give 1, 2 or 4")
    if values["bandwidth"] * (channels - 1) / channels >= 2 * values["frequency"]:
        raise InputError("the band reaches below 0 Hz; give a smaller bandwidth or a higher frequency")
    if values.get("index_low", 0) > values.get("index_high", 0):
        raise InputError("index_low is above index_high; give both, in this order")
    if 0 < values["noise"] < 1e-15:
        raise InputError(f"noise is {values['noise']}, too small for a weight to hold; give 0 for no noise")
