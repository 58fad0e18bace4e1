"""The beam that a name or a file stands for."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from jaxcal.beams.patterns import Airy, Gaussian, Meerkat, PrimaryBeam, Tabulated
from jaxcal.data.dishes import half_power_width
from jaxcal.data.observation import Layout
from jaxcal.errors import InputError

log = logging.getLogger(__name__)
_MEERKAT_BANDS = {"MKAT-AA-L-JIM-2020": (850e6, 1720e6), "MKAT-AA-UHF-JIM-2020": (540e6, 1090e6)}
_SAME_SIZE = 1.1
_PLAUSIBLE = 3


def choose_beam(name_or_path: str | os.PathLike[str], layout: Layout) -> PrimaryBeam:
    """The beam "airy", "gaussian" or "meerkat", or a FITS image's. "airy:25" gives the diameter in metres too."""
    name = name_or_path.strip().lower() if isinstance(name_or_path, str) else ""
    if match := re.fullmatch(r"(airy|gaussian)(?::(.*))?", name):
        diameter = _diameter(layout, name) if match[2] is None else _metres(match[2])
        return Airy(diameter) if match[1] == "airy" else Gaussian(diameter)
    if name == "meerkat":
        return _meerkat(layout)
    if not os.path.isfile(name_or_path):  # noqa: PTH113 - this one does not raise for an impossible name
        raise InputError(
            f"there is no beam or file {str(name_or_path)!r}; give airy, gaussian, meerkat or a FITS image"
        )
    from jaxcal.io.skies.beam_image import read_beam_image  # astropy is slow to import

    beam = Tabulated(*read_beam_image(Path(name_or_path)))
    image = beam.power[0, 0]
    if (edge := max(image[[0, -1]].max(), image[:, [0, -1]].max()) / image.max()) > 0.5:
        log.warning(
            "The beam in %s still has %.0f%% of its peak at its edge, and counts as 0 beyond; "
            "give one that is wider than the image.", name_or_path, 100 * edge,
        )  # fmt: skip
    elif (
        layout.dish_diameter is not None and not 1 / _PLAUSIBLE < (ratio := _relative_width(beam, layout)) < _PLAUSIBLE
    ):
        log.warning(
            "The beam in %s is %.2g times as wide as these dishes' should be; check that it is a beam and not a sky, "
            "and its pixel size and frequency.", name_or_path, ratio,
        )  # fmt: skip
    return beam


def _relative_width(beam: Tabulated, layout: Layout) -> float:
    """The width of a disc with the area that is above half power, over the usual width for the dishes."""
    image = beam.power[0, 0]
    area = np.count_nonzero(image >= image.max() / 2) * abs((beam.l[1] - beam.l[0]) * (beam.m[1] - beam.m[0]))
    return float(2 * np.sqrt(area / np.pi) / half_power_width(layout, beam.frequency[0]))


def _metres(text: str) -> float:
    if not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*m?", text) or float(text.rstrip("m")) == 0:
        raise InputError(f"{text!r} is not a dish's diameter; give it in metres, as in airy:13.5")
    return float(text.rstrip("m"))


def _diameter(layout: Layout, name: str) -> float:
    if layout.dish_diameter is None:
        raise InputError(f"the data do not give the dishes' diameter; add it in metres, as in --beam {name}:13.5")
    sizes = np.asarray(layout.dish_diameter)[np.union1d(layout.antenna1, layout.antenna2)]
    if sizes.max() > _SAME_SIZE * sizes.min():
        log.warning(
            "The dishes are %g to %g m across, but all get the beam of %g m, so corrected fluxes are approximate.",
            sizes.min(), sizes.max(), np.median(sizes),
        )  # fmt: skip
    return float(np.median(sizes))


def _meerkat(layout: Layout) -> Meerkat:
    from katbeam import JimBeam

    low, high = layout.frequency[[0, -1]]
    for model, band in _MEERKAT_BANDS.items():
        if band[0] <= low and high <= band[1]:
            if layout.telescope and "meerkat" not in layout.telescope.lower():
                log.warning("MeerKAT's beam is used for data of %s; check --beam.", layout.telescope)
            return Meerkat(JimBeam(model))
    raise InputError(
        f"MeerKAT's beam is known for its UHF band or its L band, not for {low / 1e6:g}~{high / 1e6:g}MHz; "
        "select one band, or give airy, gaussian or a FITS image"
    )
