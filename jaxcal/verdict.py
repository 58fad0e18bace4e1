"""Whether to trust a solve, in words. docs/judging.md explains each figure and each warning.

A figure that was not measured is NaN. It fails every comparison, and so draws no warning.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result, Status
from jaxcal.data.statistics import Survey, survey
from jaxcal.runtime.cluster import own_share

MOST_CHI2 = 2.5  # sources too faint to find, and the error of the noise estimate, take good solves to about 2
NEGLIGIBLE_POWER = 1e-6  # a residual of 0.1% in amplitude: what approximations leave in data that have no noise
LEAST_MODEL_SHARE = 0.25  # a model of the brightest sources holds half of the power even beside a large diffuse one
MOST_FLUX_RATIO = 1.3  # flux scales differ by 10%, and phase errors cost a model made from the same data as much again
RAW_FLUX_RATIO = 5.0  # no calibration is this far out, so beyond it the data are simply not in Jy
MOST_FLUX_SCATTER = 0.4  # in the logarithm: four times a catalogue's usual error
MOST_GAIN_SCATTER = 0.5  # in the logarithm: pointing errors and the weather give 0.1 to 0.2
MOST_HELD_RATIO = 2.0  # p parameters on n samples give (n + p) / (n − p), so this is three samples a parameter
SHORT_EXCESS = 3.0  # χ² of the shortest baselines over the median; errors of the gains raise all lengths alike
LEAST_NOISE_POWER = 0.02  # of the data's; near neighbours' skies differ by up to 0.012, which would pass for noise
_PROBES = 8  # times at which `estimate` reads the data
_MOST_NAMES = 6
_MOST_PIXELS = 2**16  # give a median to 0.5%

_STOPS = {
    Status.DIVERGED: "The solve diverged, and this is its last finite state. The gains may have too much freedom, "
    "or the precision may be too low; lower --support, or use --precision double.",
    Status.STALLED: "The solve stalled: no step improved the fit, although one was expected to. The start may be far "
    "from the truth, or the precision too low; give a better --model, or use --precision double.",
    Status.MAX_CYCLES: "The fit was still improving at the limit on cycles, so faint sources may be missing; "
    "raise --cycles.",
}


def estimate(source: VisibilitySource, result: Result, measured: bool = True) -> Diagnostics:
    """The figures of a method that has none of its own, from a few times of the data and `settings["noise"]`.

    Differences between neighbouring samples give only an upper limit on the thermal noise. That can always show a
    poor fit, but it shows a good one only where the sky is too faint to add to them. Otherwise χ² stays unknown, as it
    does if the residual's level was not `measured`, but given.
    """
    layout, (start, stop) = source.layout, own_share(len(source.layout.time))
    figures = Diagnostics(telescope=layout.telescope, specsys=layout.specsys, start=float(layout.time[0]))
    if not measured or start == stop:
        return figures
    step, parts = 1 if len(layout.frequency) > 1 else 2, []  # a lone channel's neighbour is at the next time
    for first in range(start, stop, max(math.ceil((stop - start) / _PROBES), step)):
        block = source.read(first, min(first + step, stop))
        usable = (layout.antenna1 != layout.antenna2)[:, None] & (block.weight > 0)
        usable &= np.isfinite(block.vis) & np.isfinite(block.weight) & (block.vis != 0)
        block = replace(block, vis=np.where(usable, block.vis, 0), weight=np.where(usable, block.weight, 0))
        parts.append(survey(block, result.screens.grid))
    found = Survey.join(parts)
    thermal, residual = found.noise_variance, result.settings["noise"] ** 2
    if not thermal > 0:
        return figures
    power = found.typical_amplitude**2 * found.weight.sum() / found.samples.sum()
    if residual <= MOST_CHI2 * thermal and thermal < LEAST_NOISE_POWER * power:
        return figures
    return replace(figures, thermal=math.sqrt(thermal), chi2=residual / thermal, explained=max(1 - residual / power, 0))


def judge(diagnostics: Diagnostics | None, status: Status) -> tuple[str, ...]:
    """The warnings, gravest first. Each says what is wrong in its first sentence, then the likely cause and remedy."""
    figures = diagnostics or Diagnostics()
    found = [*_of_model(figures), *_of_fit(figures), *_of_data(figures), *_of_sky(figures)]
    if status in _STOPS:
        found.insert(0 if status == Status.DIVERGED else len(found), _STOPS[status])
    return tuple(found)


def warnings_of(result: Result) -> tuple[str, ...]:
    """The warnings that the solver gave, or else those that its figures and status call for."""
    return (result.diagnostics and result.diagnostics.warnings) or judge(result.diagnostics, result.status)


def grade(result: Result) -> str:
    """One of "good", "doubtful" (there are warnings) and "unchecked" (none, but some checks were not made)."""
    if warnings_of(result):
        return "doubtful"
    figures = result.diagnostics or Diagnostics()
    fits = figures.chi2 <= MOST_CHI2 or _is_negligible(figures)
    return "good" if fits and figures.flux_scale else "unchecked"  # in noisy data, χ² alone can miss a wrong sky


def headline(result: Result) -> str:
    """The verdict in one sentence."""
    count, figures = len(warnings_of(result)), result.diagnostics or Diagnostics()
    if count:
        return f"Doubtful: read the {'warning' if count == 1 else f'{count} warnings'} before you use this result."
    if grade(result) == "unchecked" and figures.chi2 <= MOST_CHI2:
        return "Unchecked: the fit is near the thermal noise, but this method does not check its model or gains."
    if grade(result) == "unchecked":
        return "Unchecked: the solver converged, but its fit was not compared with the noise."
    if figures.chi2 <= MOST_CHI2:
        return "Good: the fit is near the thermal noise, and no check found a fault."
    return "Good: the residual is a negligible part of the data, and no check found a fault."


def facts(result: Result) -> list[str]:
    """One line each on the residual, the fit, the gains and the flux scale, as far as they were measured."""
    figures, after = result.diagnostics or Diagnostics(), rms(result.residual)
    residual = f"Residual image: rms {flux_text(after)}/beam"
    if figures.thermal_image > 0:
        residual += f", {after / figures.thermal_image:.2f} times the thermal noise"
    if figures.before is not None:
        residual += f"; the background was {flux_text(background(figures.before))}/beam before calibration"
    lines = [residual]
    if figures.chi2 >= 0:
        held = f", and {figures.chi2_held:.3g} on rows kept out of the fit" if figures.chi2_held >= 0 else ""
        lines.append(f"Visibilities: χ² is {figures.chi2:.3g}{held} (1 is the thermal noise)")
    lines.append(f"Terms of the {result.screens.form} gains: {', '.join(result.screens.terms) or 'none'}")
    ratio, known = figures.model_ratio, math.isfinite(figures.model_ratio)
    if figures.flux_scale == "data":
        lines.append("Flux scale: the data's" + f"; known sources have {ratio:.3g} times their listed flux" * known)
    elif figures.flux_scale:
        lines.append("Flux scale: the model's" + f"; 1 Jy is {ratio:.3g} in the data's units" * known)
    return lines


def describe(result: Result) -> str:
    """A few lines for the terminal: `headline` and `facts`. The warnings themselves are left to the log."""
    return "\n  ".join([headline(result), *facts(result)])


def rms(image: np.ndarray) -> float:
    """Of the finite pixels, even if they are too large to square."""
    values = np.asarray(image, float)[np.isfinite(image)]
    largest = np.abs(values).max(initial=0)
    return float(largest and largest * np.sqrt(np.mean(np.square(values / largest))))


def background(image: np.ndarray) -> float:
    """The rms away from sources: the median absolute pixel, scaled as for Gaussian noise."""
    values = np.abs(np.ravel(image)[:: np.size(image) // _MOST_PIXELS | 1])
    values = values[np.isfinite(values)]
    return 1.4826 * float(np.median(values)) if len(values) else 0.0


def flux_text(jansky: float) -> str:
    """Three figures, in Jy, mJy or µJy."""
    size = abs(jansky := float(f"{jansky:.3g}"))
    unit, scale = ("Jy", 1.0) if size >= 1 or size == 0 else ("mJy", 1e-3) if size >= 1e-3 else ("µJy", 1e-6)
    return f"{jansky / scale:.3g} {unit}"


def date_text(seconds: float) -> str:
    """A time of a layout, to the second."""
    return (datetime(1858, 11, 17) + timedelta(seconds=round(seconds))).isoformat()


def _is_negligible(figures: Diagnostics, factor: float = 1.0) -> bool:
    """Whether `factor` times the residual's power is nothing beside the data's."""
    return factor * (1 - figures.explained) < NEGLIGIBLE_POWER


def _of_model(figures: Diagnostics) -> Iterator[str]:
    if figures.model_share < LEAST_MODEL_SHARE or figures.model_ratio <= 0:
        share = f": its sources hold {figures.model_share:.0%} of the sky's power" * (figures.model_share >= 0)
        yield (
            f"The model does not fit the data{share}. It may be of another field or lack the brightest source, or "
            "the sky may be mirrored by UVW of the wrong sign; solve without --model, and compare the image with it."
        )
        return  # the fluxes of a wrong model mean nothing
    ratio = figures.model_ratio
    factor, on_model = max(ratio, 1 / ratio), figures.flux_scale == "model"
    if factor > MOST_FLUX_RATIO and not (on_model and factor > RAW_FLUX_RATIO):
        yield (
            f"The known sources are {ratio:.3g} times as bright in the data as in the model, and the fluxes follow "
            f"the {'model' if on_model else 'data'}. The data may lack a flux calibration, or the model may be "
            "incomplete or for another frequency; check the flux of a source that you know."
        )
    if figures.model_scatter > MOST_FLUX_SCATTER:
        yield (
            f"The known fluxes moved far, typically by a factor of {math.exp(min(figures.model_scatter, 99)):.2g}. "
            "The model may list true fluxes where the data see them through the primary beam, or hold false "
            "components; give a model of the apparent sky with only its sure sources."
        )


def _of_fit(figures: Diagnostics) -> Iterator[str]:
    if figures.chi2 > MOST_CHI2 and not _is_negligible(figures):
        yield (
            f"The fit is far from the noise: the residual is {math.sqrt(figures.chi2):.3g} times the thermal rms "
            f"(χ² = {figures.chi2:.3g}). {_cause_of_misfit(figures)}"
        )
    if figures.gain_scatter > MOST_GAIN_SCATTER:
        yield (
            f"The gains are wild: amplitudes vary by a factor of {math.exp(min(figures.gain_scatter, 99)):.2g}. The "
            "sources may be too faint for so many unknowns, which makes false ones; raise --solint or lower --support."
        )
    held, fitted = figures.chi2_held, figures.chi2_fitted
    if held > max(MOST_HELD_RATIO * fitted, MOST_CHI2) and fitted > 0 and not _is_negligible(figures, held / fitted):
        yield (
            f"The solve overfits: χ² is {held:.3g} on rows kept out of the fit, and {fitted:.3g} on the others. The "
            "gains may be absorbing noise and faint sources; raise --solint or lower --support."
        )


def _cause_of_misfit(figures: Diagnostics) -> str:
    by_length = np.asarray(() if figures.chi2_by_length is None else figures.chi2_by_length)
    by_length = by_length[np.isfinite(by_length)]
    if len(by_length) and by_length[0] > SHORT_EXCESS * np.median(by_length):
        return (
            "Short baselines are worst, which points to emission larger than the image or to interference; "
            "raise --size, flag those baselines, or use --method pixel for one large object. If you set a longer "
            "solution interval, shorten it."
        )
    return (
        "A bright source may lie beyond the image, the gains may vary faster than they were allowed to, or "
        "interference may remain; raise --size, lower --solint, or flag what stands out in report.png."
    )


def _of_data(figures: Diagnostics) -> Iterator[str]:
    if figures.unsolved:
        yield (
            f"No signal was found on {'antenna' if len(figures.unsolved) == 1 else 'antennas'} "
            f"{_listed(figures.unsolved)}. Such data, from a dead receiver or a dish off the source, were left out; "
            "flag them before you use other tools."
        )
    if figures.noisy:
        yield (
            f"Some data are far noisier than their weights say: {_listed(figures.noisy)}. Interference or a faulty "
            "receiver is likely. They were weighted down here; flag them before you use other tools."
        ) + "".join(_placed(name, figures) for name in figures.noisy[:_MOST_NAMES])
    if dropped := [f"{count:,} {cause}" for cause, count in figures.dropped.items() if count]:
        yield (
            f"Unflagged samples were left out: {', '.join(dropped)}. The correlator or an earlier step probably "
            "failed there; flag them before you use other tools."
        )


def _of_sky(figures: Diagnostics) -> Iterator[str]:
    if figures.lines:
        yield (
            f"A source has a spectral line: {_listed(figures.lines, '; ')}. It was kept out of the bandpass, and the "
            "model holds only the continuum; to see the line, image the column of --write-residual in channels."
        )
    if figures.variables:
        yield (
            f"A source varies in time: {_listed(figures.variables, '; ')}. That was kept out of the gains, and the "
            "model holds only its usual flux; for a light curve, image the column of --write-residual in time."
        )
    if figures.shared_polarisation > 0:
        yield (
            f"All antennas show the same {figures.shared_polarisation:.0%} of polarisation, which the model's sources "
            "do not have. It is probably the sky's, so it was kept out of the gains and is in the residual; if it is "
            "the instrument's, solve with a model that lists a source's polarisation, and --stokes IQUV."
        )


def _placed(name: str, figures: Diagnostics) -> str:
    """Where to find a time or channel in the file, since their numbers count only what was selected."""
    kind, _, number = name.partition(" ")
    if kind == "channel" and figures.frequency is not None:
        return f" Channel {number} is at {figures.frequency[int(number)] / 1e6:.9g} MHz."
    if kind == "time" and figures.time is not None:
        return f" Time {number} is {date_text(figures.time[int(number)])}."
    return ""


def _listed(names: Sequence[str], separator: str = ", ") -> str:
    more = len(names) - _MOST_NAMES
    return separator.join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
