"""What a solve returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky


class Status(StrEnum):
    """Why a solver stopped. After `DIVERGED` the result holds the last finite state, or a fit that went backwards.

    `STALLED` means that no step lowered the objective, although one was expected to.
    """

    CONVERGED = "converged"
    MAX_CYCLES = "max_cycles"
    DIVERGED = "diverged"
    STALLED = "stalled"


class Beam(NamedTuple):
    """The restoring beam: FWHM axes and the position angle from north through east, in radians."""

    major: float
    minor: float
    angle: float


class Polarised(NamedTuple):
    """The Stokes Q, U and V planes of a result's three images."""

    model: Float[np.ndarray, "3 y x"]
    residual: Float[np.ndarray, "3 y x"]
    image: Float[np.ndarray, "3 y x"]


@dataclass(frozen=True, eq=False)
class Result:
    """The sky, the screens and the record of one solve.

    Attributes:
        sky: The whole sky, known part included. Known sources from a list stay in `sky.sources`.
        model: `sky` as one image in Jy/pixel on `sky.grid`, at `sky.frequency`.
        residual: The image of the data minus the prediction, in Jy/beam.
        image: `model` convolved with `beam`, plus `residual`, in Jy/beam.
        objective: The objective's values, one array for each stage. Within a stage it never rises;
            between stages the solver changes the objective itself.
        settings: Every option, with the values that were chosen from the data filled in.
        seconds: The time that each part of the solve took.
        diagnostics: How well the model fits, and the warnings that follow.
        catalogue: Every component of the sky, with its errors.
        polarised: Present if Q, U and V were solved for.
        primary_beam: The mean power response at `sky.frequency`, if a beam was given.
    """

    sky: Sky
    screens: Screens
    model: Float[np.ndarray, "y x"]
    residual: Float[np.ndarray, "y x"]
    image: Float[np.ndarray, "y x"]
    beam: Beam
    status: Status
    objective: tuple[Float[np.ndarray, " step"], ...]
    settings: dict[str, Any]
    seconds: dict[str, float]
    diagnostics: Diagnostics | None = None
    catalogue: Catalogue | None = None
    polarised: Polarised | None = None
    primary_beam: Float[np.ndarray, "y x"] | None = None
