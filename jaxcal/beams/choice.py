"""The beam that a name or a file stands for."""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxcal.beams.patterns import MEERKAT_DIAMETER, Airy, Gaussian, Meerkat, Mixed, PrimaryBeam, Tabulated, Tapered
from jaxcal.data.dishes import half_power_width
from jaxcal.data.observation import Layout
from jaxcal.data.parallactic import is_fixed_array
from jaxcal.errors import InputError

log = logging.getLogger(__name__)
_MEERKAT_BANDS = {"uhf": (540e6, 1090e6), "l": (850e6, 1720e6)}
_MEERKAT_STEPS = {"l": 856e6 / 2**15, "uhf": 544e6 / 2**15}  # Hz: the correlator's finest channels over a whole band
_ROUND: dict[str, Callable[[float], PrimaryBeam]] = {"airy": Airy, "gaussian": Gaussian, "tapered": Tapered}
_SAME_SIZE = 1.02  # a ratio of diameters that changes a flux at the half-power point by 3%
_PLAUSIBLE = 3


def choose_beam(name_or_path: str | os.PathLike[str], layout: Layout) -> PrimaryBeam:
    """The beam of a name, such as "airy", "gaussian:13.5" or "meerkat:uhf", or of a FITS image.

    Where the name gives no diameter, dishes of different sizes get beams of their own.
    """
    name = name_or_path.strip().lower() if isinstance(name_or_path, str) else ""
    if match := re.fullmatch(r"(airy|gaussian|tapered|meerkat)(?::(.*))?", name):
        _warn_of_dipoles(layout, match[1])
        if match[1] == "meerkat":
            return _for_each_size(_meerkat(layout, match[2]), MEERKAT_DIAMETER, layout)
        if match[2] is not None:
            return _ROUND[match[1]](_metres(match[2]))
        if layout.dish_diameter is None:
            raise InputError(f"the data do not give the dishes' diameter; add it in metres, as in --beam {name}:13.5")
        diameter = float(np.median(_sizes(layout)))
        return _for_each_size(_ROUND[name](diameter), diameter, layout)
    if not os.path.isfile(name_or_path):  # noqa: PTH113 - this one does not raise for an impossible name
        raise InputError(
            f"there is no beam or file {str(name_or_path)!r}; give airy, gaussian, tapered, meerkat or a FITS image"
        )
    from jaxcal.io.skies.beam_image import read_beam_image  # astropy is slow to import

    beam = Tabulated(*read_beam_image(Path(name_or_path)))
    image = beam.power[0, 0]
    if (edge := max(image[[0, -1]].max(), image[:, [0, -1]].max()) / image.max()) > 0.5:
        log.warning(
            "The beam in %s still has %.0f%% of its peak at its edge, and counts as 0 beyond; "
            "give one that is wider than the image.", name_or_path, 100 * edge,
        )  # fmt: skip
    elif (usual := half_power_width(layout, 1.0)) and not 1 / _PLAUSIBLE < (ratio := beam.width / usual) < _PLAUSIBLE:
        log.warning(
            "The beam in %s is %.2g times as wide as these dishes' should be; check that it is a beam and not a sky, "
            "and its pixel size and frequency.", name_or_path, ratio,
        )  # fmt: skip
    return beam


def usual_beam(layout: Layout) -> str:
    """The name of the beam that suits these dishes best, for a mosaic, which cannot do without one."""
    if is_fixed_array(layout) or layout.dish_diameter is None:
        raise InputError(
            "a mosaic needs the primary beam, and these data do not tell it; give --beam a FITS image, or a pattern "
            "and a diameter in metres such as tapered:12, or else choose one field with --field"
        )
    name = "tapered"
    telescope = layout.telescope.upper()
    if "MEERKAT" in telescope and _meerkat_bands(layout):
        name = "meerkat"
    elif telescope in ("VLA", "EVLA", "JVLA"):  # its shaped reflectors light the aperture evenly
        name = "airy"
    log.info("These %d pointings are a mosaic, with the beam %s; --beam chooses another.", len(layout.aims), name)
    return name


def _warn_of_dipoles(layout: Layout, name: str) -> None:
    if is_fixed_array(layout):
        log.warning(
            "The beam %s is a dish's, but the antennas of %s are fixed to the ground. Their beam stretches and dims "
            "away from the zenith, so corrected fluxes will be wrong; give a FITS image of it, or leave out --beam.",
            name, layout.telescope or "this array",
        )  # fmt: skip


def _metres(text: str) -> float:
    if not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*m?", text) or float(text.rstrip("m")) == 0:
        raise InputError(f"{text!r} is not a dish's diameter; give it in metres, as in airy:13.5")
    return float(text.rstrip("m"))


def _sizes(layout: Layout) -> np.ndarray:
    return np.asarray(layout.dish_diameter, float)[np.union1d(layout.antenna1, layout.antenna2)]


def _for_each_size(pattern: PrimaryBeam, diameter: float, layout: Layout) -> PrimaryBeam:
    """`pattern`, which is for `diameter`, scaled to each size of dish if there are several."""
    if layout.dish_diameter is None:
        return pattern
    sizes = _sizes(layout)
    smallest = [0.0]
    for size in np.unique(sizes):
        smallest += [size] * bool(size > _SAME_SIZE * smallest[-1])
    if len(smallest) == 2:
        return pattern
    kind = np.maximum(np.searchsorted(smallest[1:], layout.dish_diameter, side="right") - 1, 0)
    used = kind[np.union1d(layout.antenna1, layout.antenna2)]
    means = np.bincount(used, sizes) / np.bincount(used)
    log.info("The dishes are %g to %g m across, and each size gets its own beam.", sizes.min(), sizes.max())
    return Mixed(pattern, means / diameter, kind, np.bincount(used) / len(used))


def _meerkat_bands(layout: Layout) -> list[str]:
    """Those that the data could be of. The two overlap, so the files' other channels and their widths are asked too."""

    def holding(low: float, high: float) -> list[str]:
        return [band for band, (lowest, highest) in _MEERKAT_BANDS.items() if lowest <= low and high <= highest]

    bands = holding(*layout.frequency[[0, -1]])
    if len(bands) > 1 and layout.recorded_band is not None:
        bands = holding(*layout.recorded_band) or bands
    if len(bands) > 1 and layout.channel_width is not None:
        steps = {band: float(np.median(layout.channel_width)) / _MEERKAT_STEPS[band] for band in bands}
        bands = [band for band, count in steps.items() if abs(count - max(round(count), 1)) < 1e-4] or bands
    return bands


def _meerkat(layout: Layout, band: str | None) -> Meerkat:
    from katbeam import JimBeam

    if band is not None and band not in _MEERKAT_BANDS:
        raise InputError(f"MeerKAT's beam is not known for a band {band!r}; give meerkat:uhf or meerkat:l")
    low, high = layout.frequency[[0, -1]]
    bands = _meerkat_bands(layout)
    if not bands or (band and not _MEERKAT_BANDS[band][0] <= low <= high <= _MEERKAT_BANDS[band][1]):
        raise InputError(
            "MeerKAT's beam is known for its UHF band or its L band, 540~1090MHz or 850~1720MHz, and "
            f"{low / 1e6:g}~{high / 1e6:g}MHz lies outside; select one band, or give airy, gaussian or a FITS image"
        )
    if band is None and len(bands) > 1:
        log.warning("These channels lie in two of MeerKAT's bands and are taken as UHF; if not, give --beam meerkat:l.")
    if layout.telescope and "meerkat" not in layout.telescope.lower():
        log.warning("MeerKAT's beam is used for data of %s; check --beam.", layout.telescope)
    return Meerkat(JimBeam(f"MKAT-AA-{(band or bands[0]).upper()}-JIM-2020"))
