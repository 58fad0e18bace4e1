"""Every option of a solve, defined once. The command line, TOML files and the manual derive from these."""

import os
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from jaxcal.errors import InputError

MAX_SIZE = 16384
MAX_SUPPORT = 21


def option(default: Any, kind: type, help: str, **rules: Any) -> Any:
    """A dataclass field with its description.

    `kind` is the type of a value. `rules` may hold `choices`, `low` and `high` (inclusive), and `unit`
    ("angle" for radians, "bytes"), which lets text such as "2.5asec" or "4GB" stand for the number.
    """
    return field(default=default, metadata={"kind": kind, "help": help, **rules})


def check_options(options: Any) -> None:
    """Refuse any field of a dataclass of `option`s whose value breaks its rules."""
    for spec in fields(options):
        value = getattr(options, spec.name)
        rules = spec.metadata
        if value is None and spec.default is None:
            continue
        kind = {int: Integral, float: Real}.get(rules["kind"], rules["kind"])
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise InputError(f"{spec.name} is {value!r}; give a value of type {rules['kind'].__name__}")
        if isinstance(value, str) and value not in rules.get("choices", [value]):
            raise InputError(f"{spec.name} is {value!r}; choose from {', '.join(rules['choices'])}")
        if "low" in rules and not rules["low"] <= value <= rules.get("high", 1e300):
            span = f"from {rules['low']} to {rules['high']}" if "high" in rules else f"of {rules['low']} or more"
            raise InputError(f"{spec.name} is {value}; give a value {span}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. None means "choose from the data"; `Result.settings` reports the choice."""

    method: str = option("fast", str, "The solver.", choices=("fast", "pixel", "paper", "stefcal", "stefcal-dde"))
    prior: Any = option(
        "l1", object, "The sky's prior: l1 for compact sources, sara for extended ones.", choices=("l1", "sara")
    )
    support: int | None = option(
        None,
        int,
        "Fourier coefficients along each side of a screen, odd; 1 is one gain per antenna.",
        low=1,
        high=MAX_SUPPORT,
    )
    period: int | None = option(None, int, "Fields of view after which a screen repeats.", low=1, high=4)
    solint: int | None = option(None, int, "Time stamps in a solution interval.", low=1)
    solint_seconds: float | None = option(
        None, float, "The length of a solution interval, in place of solint (fast).", low=1e-6
    )
    terms: str | None = option(None, str, "Gain terms to fit whatever the data say, such as delay,bandpass (fast).")
    without: str | None = option(None, str, "Gain terms never to fit, such as screen,sources (fast).")
    flux_scale: str | None = option(
        None, str, "Take the flux scale from the data or from the model (fast).", choices=("data", "model")
    )
    stokes: str = option("I", str, "The Stokes parameters to solve for (fast).", choices=("I", "IQUV"))
    feed_rotation: bool | None = option(None, bool, "Whether the feeds turn against the sky in these data (IQUV).")
    smearing: bool | None = option(None, bool, "Whether the data are averaged over their stated widths (fast).")
    average: float | None = option(
        None,
        float,
        "Average channels until the image's corners lose this share on the longest baseline, such as 0.1 (fast).",
        low=0,
        high=0.5,
    )
    beam: str | None = option(None, str, "The primary beam: airy, gaussian, tapered, meerkat or a FITS image.")
    frequency_terms: int | None = option(None, int, "Polynomial terms of a screen in frequency.", low=1, high=8)
    smooth_time: bool = option(True, bool, "Tie screens together in time, as tightly as the data suggest.")
    spectral_index: bool | None = option(None, bool, "Fit a spectral index to each pixel and source.")
    size: int | None = option(None, int, "Image side in pixels, unless the model is an image.", low=8, high=MAX_SIZE)
    scale: float | None = option(
        None, float, "Pixel size, such as 2.5asec, unless the model is an image.", low=1e-14, high=0.5, unit="angle"
    )
    mask: Any = option(None, object, "Where extended emission may lie: a FITS image or DS9 regions (fast).")
    tolerance: float | None = option(
        None, float, "Fractional error of the known fluxes; 0 holds them fixed.", low=0, high=10
    )
    noise: float | None = option(None, float, "The rms of a complex visibility of weight 1, in Jy.", low=1e-300)
    eta: float | None = option(None, float, "η, the weight of the sky's prior against h.", low=0)
    nu: float | None = option(None, float, "ν, which ties U1 to U2 (paper, stefcal-dde).", low=0)
    theta: float | None = option(None, float, "θ, the bound on a screen's non-central coefficients (paper).", low=0)
    box: str | None = option(
        None, str, "Bound central coefficients around 0 (wide) or around 1 (unit) (paper).", choices=("wide", "unit")
    )
    robust: bool = option(True, bool, "Weight down outliers with a Student-t likelihood (fast).")
    cycles: int | None = option(None, int, "The most cycles of screen and sky updates.", low=1, high=10000)
    convergence: float | None = option(
        None, float, "Stop when a cycle improves the fit by less than this fraction.", low=0, high=1
    )
    weighting: str = option(
        "briggs", str, "Weighting of the residual and restored images.", choices=("natural", "uniform", "briggs")
    )
    briggs: float = option(0.0, float, "Briggs robustness.", low=-5, high=5)
    accuracy: float | None = option(
        None, float, "Error of predictions against direct summation, relative to the flux.", low=1e-12, high=0.1
    )
    precision: str | None = option(
        None,
        str,
        "Floating-point precision: single for the fast method, double for the others.",
        choices=("single", "double"),
    )
    memory: float | None = option(
        None, float, "The most memory that a process may use, such as 4GB.", low=1, unit="bytes"
    )
    checkpoint_seconds: float = option(30.0, float, "The least time between checkpoints (fast).", low=0)

    def __post_init__(self) -> None:
        check_options(self)
        if self.support is not None and self.support % 2 == 0:
            raise InputError(f"support is {self.support}; give an odd number, so that a screen has a centre")
        if self.solint is not None and self.solint_seconds is not None:
            raise InputError("solint and solint_seconds both set the solution interval; give one of them")

    @property
    def why_pixels(self) -> str | None:
        """What, if anything, has a meaning only for a sky of pixels under Fourier screens."""
        if self.method != "fast":
            return f"the method {self.method}"
        if not (isinstance(self.prior, str) and self.prior == "l1"):
            return "the prior"
        return next((name for name in ("period", "eta", "tolerance") if getattr(self, name) is not None), None)

    def plain(self) -> dict[str, Any]:
        """The options as Python values. A mask is its path, or the word "array"; a prior is the name of its kind."""
        values = {
            name: value.item() if isinstance(value, Real) and hasattr(value, "item") else value
            for name, value in vars(self).items()
        }
        if not isinstance(self.prior, str):
            values["prior"] = type(self.prior).__name__.lower()
        if self.mask is not None:
            values["mask"] = os.fspath(self.mask) if isinstance(self.mask, str | os.PathLike) else "array"
        return values
