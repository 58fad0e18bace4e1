"""Whether to trust a solve, in words. docs/judging.md explains each figure and each warning."""

import math
from dataclasses import replace

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.observation import VisibilitySource
from jaxcal.data.result import Result
from jaxcal.data.statistics import Survey, survey
from jaxcal.imaging.background import background
from jaxcal.runtime.cluster import own_share
from jaxcal.verdict.limits import LEAST_NOISE_POWER, MOST_CHI2, MOST_SETBACK, is_negligible, most_chi2, plain_chi2
from jaxcal.verdict.text import flux_text, rms
from jaxcal.verdict.warnings import judge

__all__ = [
    "background",
    "describe",
    "estimate",
    "facts",
    "flux_text",
    "grade",
    "headline",
    "judge",
    "rms",
    "warnings_of",
    "why_unusable",
]

_PROBES = 8  # times at which `estimate` reads the data


def estimate(source: VisibilitySource, result: Result, measured: bool = True) -> Diagnostics:
    """The figures of a method that has none of its own, from a few times of the data and `settings["noise"]`.

    Differences between neighbouring samples give only an upper limit on the thermal noise. That can always show a
    poor fit, but it shows a good one only where the sky is too faint to add to them. Otherwise χ² stays unknown, as it
    does if the residual's level was not `measured`, but given.
    """
    layout = source.layout
    start, stop = own_share(len(source.layout.time))
    figures = Diagnostics(telescope=layout.telescope, specsys=layout.specsys, start=float(layout.time[0]))
    if not measured or start == stop:
        return figures
    step = 1 if len(layout.frequency) > 1 else 2  # a lone channel's neighbour is at the next time
    parts = []
    for first in range(start, stop, max(math.ceil((stop - start) / _PROBES), step)):
        block = source.read(first, min(first + step, stop))
        usable = (layout.antenna1 != layout.antenna2)[:, None] & (block.weight > 0)
        usable &= np.isfinite(block.vis) & np.isfinite(block.weight) & (block.vis != 0)
        block = replace(block, vis=np.where(usable, block.vis, 0), weight=np.where(usable, block.weight, 0))
        parts.append(survey(block, result.screens.grid))
    found = Survey.join(parts)
    thermal = found.noise_variance
    residual = result.settings["noise"] ** 2
    if not thermal > 0:
        return figures
    power = found.typical_amplitude**2 * found.weight.sum() / found.samples.sum()
    if residual <= MOST_CHI2 * thermal and thermal < LEAST_NOISE_POWER * power:
        return figures
    return replace(figures, thermal=math.sqrt(thermal), chi2=residual / thermal, explained=max(1 - residual / power, 0))


def why_unusable(result: Result) -> str | None:
    """What makes a result unfit to be applied to data, if anything does."""
    figures = result.diagnostics or Diagnostics()
    chain = result.screens.chain
    gains = [result.screens.coefficients, *(term.coefficients for term in (chain.terms if chain else ()))]
    if not all(np.isfinite(part).all() for part in (result.model, result.residual, result.image, *gains)):
        return "this result's images or gains are not finite"
    if figures.explained < -MOST_SETBACK:
        return "this result's fit went backwards, and is worse than no model at all"
    return None


def warnings_of(result: Result) -> tuple[str, ...]:
    """The warnings that the solver gave, or else those that its figures and status call for."""
    return (result.diagnostics and result.diagnostics.warnings) or judge(
        result.diagnostics, result.status, result.settings
    )


def grade(result: Result) -> str:
    """One of "good", "doubtful" (there are warnings) and "unchecked" (none, but some checks were not made)."""
    if warnings_of(result):
        return "doubtful"
    figures = result.diagnostics or Diagnostics()
    fits = plain_chi2(figures) <= most_chi2(figures) or is_negligible(figures)
    return "good" if fits and figures.flux_scale else "unchecked"  # in noisy data, χ² alone can miss a wrong sky


def headline(result: Result) -> str:
    """The verdict in one sentence."""
    count = len(warnings_of(result))
    figures = result.diagnostics or Diagnostics()
    if count:
        return f"Doubtful: read the {'warning' if count == 1 else f'{count} warnings'} before you use this result."
    if grade(result) == "unchecked" and figures.chi2 <= MOST_CHI2:
        return "Unchecked: the fit is near the thermal noise, but this method does not check its model or gains."
    if grade(result) == "unchecked":
        return "Unchecked: the solver converged, but its fit was not compared with the noise."
    if not is_negligible(figures):
        return "Good: the fit is near the thermal noise, and no check found a fault."
    return "Good: the residual is a negligible part of the data, and no check found a fault."


def facts(result: Result) -> list[str]:
    """One line each on the residual, the fit, the gains and the flux scale, as far as they were measured."""
    figures = result.diagnostics or Diagnostics()
    after = rms(result.residual)
    residual = f"Residual image: rms {flux_text(after)}/beam"
    if figures.thermal_image > 0:
        residual += f", {after / figures.thermal_image:.2f} times the thermal noise"
    if figures.image_highest > figures.image_lowest:
        residual += f", from {figures.image_lowest:.1f}σ to {figures.image_highest:+.1f}σ"
    if figures.before is not None:
        residual += f"; the background was {flux_text(background(figures.before))}/beam before calibration"
    lines = [residual]
    if figures.chi2 >= 0:
        held = f", and {figures.chi2_held:.3g} on rows kept out of the fit" if figures.chi2_held >= 0 else ""
        if figures.chi2_fitted > plain_chi2(figures):  # the fit has improved since
            held += f" while the others had {figures.chi2_fitted:.3g}"
        robust = f"; the robust χ², without outliers, is {figures.chi2:.3g}" * bool(figures.chi2_plain >= 0)
        lines.append(f"Visibilities: χ² is {plain_chi2(figures):.3g}{held} (1 is the thermal noise){robust}")
    if figures.redundancy > 1:
        lines.append(f"Neighbouring channels share their noise: {figures.redundancy:.2g} of them count as one")
    lines.append(f"Terms of the {result.screens.form} gains: {', '.join(result.screens.terms) or 'none'}")
    if count := result.settings.get("averaged_channels"):
        ratio = result.settings["unaveraged_chi2_ratio"]
        lines.append(f"Averaging: up to {count} channels in one; single channels have {ratio:.3g} times that χ²")
    if (smearing := result.screens.smearing) is not None:
        lines.append(
            f"Smearing: over {smearing.bandwidth_factor:.3g} times the channel width of "
            f"{smearing.channel_width / 1e6:.4g} MHz, and {smearing.time_factor:.3g} times the integration of "
            f"{smearing.integration:.4g} s"
        )
    elif result.settings.get("smearing") is False:
        lines.append("Smearing: none is modelled")
    ratio = figures.model_ratio
    known = math.isfinite(figures.model_ratio)
    if figures.flux_scale == "data":
        lines.append("Flux scale: the data's" + f"; known sources have {ratio:.3g} times their listed flux" * known)
    elif figures.flux_scale:
        lines.append("Flux scale: the model's" + f"; 1 Jy is {ratio:.3g} in the data's units" * known)
    return lines


def describe(result: Result) -> str:
    """A few lines for the terminal: `headline` and `facts`. The warnings themselves are left to the log."""
    return "\n  ".join([headline(result), *facts(result)])
