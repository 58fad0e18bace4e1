"""What the text sky formats share: one row's source, and the checks on it."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.data.sky import Sources
from jaxcal.errors import InputError

ARCSEC = math.pi / 648000


class Component(NamedTuple):
    """One entry of `Sources`, in its units. A reference frequency of 0 means that none was given."""

    name: str
    ra: float
    dec: float
    flux: float
    shape: tuple[float, ...]
    spectrum: Sequence[float]
    logarithmic: bool
    reference_frequency: float
    polarised: tuple[float, float, float] = (0.0, 0.0, 0.0)  # Q, U and V in Jy
    rotation_measure: float = 0.0
    absolute_shape: bool = False

    def checked(self) -> "Component":
        """This component, if it is physically possible."""
        if abs(self.ra) > 2 * math.pi + 1e-12:
            raise InputError(f"the right ascension is {math.degrees(self.ra):g} degrees; check its unit")
        if abs(self.dec) > math.pi / 2 + 1e-12:
            raise InputError(f"the declination is {math.degrees(self.dec):g} degrees; give one within ±90")
        if min(self.shape[:2]) < 0:
            raise InputError("an axis of the Gaussian is negative; give full widths at half maximum")
        if any(self.spectrum) and self.reference_frequency <= 0:
            raise InputError("the source has a spectral index but no reference frequency; give one in Hz")
        return self


def sexagesimal(whole: float, minutes: float, seconds: float) -> float:
    """whole + minutes / 60 + seconds / 3600, with the sign of `whole`, which may be −0."""
    # Rounding makes some writers print 60.
    if not (0 <= minutes <= 60 and 0 <= seconds <= 60) or ((minutes or seconds) and whole % 1):
        raise InputError(f"{whole:g} {minutes:g} {seconds:g} is not a sexagesimal angle; check the columns")
    return math.copysign(abs(whole) + minutes / 60 + seconds / 3600, whole)


def gather(components: Sequence[Component]) -> Sources:
    """Stack components into arrays, with right ascensions in [0, 2π)."""
    columns = zip(*components, strict=True)
    names, ra, dec, flux, shape, spectra, logarithmic, reference, polarised, turning, absolute = columns
    total = np.array(flux)[:, None]
    fractions = np.array(polarised) / np.where(total != 0, total, np.inf)
    rotation = np.where(np.array(reference) > 0, turning, 0.0)
    if np.any(polarised, where=total == 0):
        warnings.warn("a listed source has Q, U or V but no I, so it is left dark; give its I", stacklevel=2)
    if fractions[rotation != turning, :2].any():
        warnings.warn("a listed rotation measure is ignored; give its source a reference frequency", stacklevel=2)
    terms = max(1, *map(len, spectra))
    return Sources(
        names=tuple(name or str(number) for number, name in enumerate(names)),
        ra=np.array(ra) % (2 * np.pi),
        dec=np.array(dec),
        flux=np.array(flux),
        shape=np.array(shape),
        spectrum=np.array([[*spectrum, *[0.0] * (terms - len(spectrum))] for spectrum in spectra]),
        logarithmic=np.array(logarithmic),
        reference_frequency=np.where(np.array(reference) > 0, reference, 1.0),
        polarisation=fractions if fractions.any() else None,
        rotation_measure=rotation if rotation.any() else None,
        absolute_shape=np.array(absolute) if any(absolute) else None,
    )
