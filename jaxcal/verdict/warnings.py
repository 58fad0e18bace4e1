"""The warnings that a solve's figures call for, each with its likely cause and the remedies that can apply."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.result import Status
from jaxcal.units import SPEED_OF_LIGHT
from jaxcal.verdict.limits import (
    LEAST_MODEL_SHARE,
    MOST_CHI2,
    MOST_FLUX_RATIO,
    MOST_FLUX_SCATTER,
    MOST_GAIN_SCATTER,
    MOST_HELD_CHI2,
    MOST_IMAGE_PEAK,
    MOST_IMAGE_RMS,
    MOST_PLAIN_CHI2,
    RAW_FLUX_RATIO,
    SHORT_EXCESS,
    allowance,
    is_negligible,
    most_chi2,
    plain_chi2,
)
from jaxcal.verdict.text import date_text, flux_text

_MOST_NAMES = 6
_LOPSIDED = 3.0  # a trough over the highest peak; errors of the gains or the sky leave both alike
_BRIGHTER = 2.0  # a source over the depth of a trough beside it, which is then an error of that source
_LONGEST_LINKED = 3e5  # metres; longer baselines see only the one source that they are phased to
_SINGLE_PRECISION = 1e-9  # of the data's power: a residual that rounding can leave
Settings = Mapping[str, Any]


def judge(diagnostics: Diagnostics | None, status: Status, settings: Settings | None = None) -> tuple[str, ...]:
    """The warnings, gravest first. Each says what is wrong in its first sentence, then the likely cause and remedy.

    The solve's `settings` tell which remedies can apply.
    """
    figures = diagnostics or Diagnostics()
    settings = settings or {}
    found = [*_of_model(figures), *_of_fit(figures, settings), *_of_gains(figures, settings)]
    found += [*_of_data(figures, settings), *_of_sky(figures)]
    double = ["use --precision double"] * (settings.get("precision") != "double")
    if status == Status.DIVERGED:
        found.insert(
            0,
            "The solve diverged, and is not to be used. It met values that are not finite, or its fit went backwards; "
            f"{_either([*_less_freedom(settings), *double])}.",
        )
    if status == Status.STALLED:
        found.append(
            "The solve stalled: no step improved the fit, although one was expected to. The start may be far from the "
            f"truth; {_either(['give a better --model', *double])}."
        )
    if status == Status.MAX_CYCLES:
        found.append(
            "The fit was still improving at the limit on cycles, so faint sources may be missing; raise --cycles."
        )
    return tuple(found)


def _of_model(figures: Diagnostics) -> Iterator[str]:
    if figures.model_share < LEAST_MODEL_SHARE or figures.model_ratio <= 0:
        share = f": its sources hold {figures.model_share:.0%} of the sky's power" * (figures.model_share >= 0)
        yield (
            f"The model does not fit the data{share}. It may be of another field or lack the brightest source, or "
            "the sky may be mirrored by UVW of the wrong sign; solve without --model, and compare the image with it."
        )
        return  # the fluxes of a wrong model mean nothing
    ratio = figures.model_ratio
    factor = max(ratio, 1 / ratio)
    on_model = figures.flux_scale == "model"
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


def _of_fit(figures: Diagnostics, settings: Settings) -> Iterator[str]:
    """One warning on the visibilities, or else on the image; and one on a negative source."""
    if is_negligible(figures):
        return
    chi2 = plain_chi2(figures)
    level = max(figures.image_rms, 1)
    worst = np.fmin(max(figures.image_highest, -figures.image_lowest), figures.image_apart)
    has_peaks = worst > MOST_IMAGE_PEAK * level
    depth = -figures.image_lowest
    is_on_source = figures.image_by_lowest > _BRIGHTER * depth
    negative = has_peaks and depth > _LOPSIDED * figures.image_highest and not is_on_source
    if chi2 > most_chi2(figures):
        share = f", and {100 * math.sqrt(1 - figures.explained):.2g}% of the data's" if figures.explained > 0.9 else ""
        yield (
            f"The fit is {'far from' if chi2 > MOST_CHI2 else 'above'} the noise: the residual is "
            f"{math.sqrt(chi2):.3g} times the thermal rms (χ² = {chi2:.3g}){share}. "
            f"{_effect(figures)}{_cause(figures, settings)}"
        )
    elif figures.image_rms > MOST_IMAGE_RMS:
        yield (
            f"The residual image is not at the noise: its rms is {figures.image_rms:.3g} times the thermal one. "
            f"{_effect(figures)}{_cause(figures, settings)}"
        )
    elif has_peaks and not negative:
        yield (
            f"The residual image has peaks above its noise. {_effect(figures)}They usually lie around the brightest "
            "sources; look at residual.fits before you believe anything as faint there."
        )
    if negative:
        yield (
            f"The residual image has a negative source of {flux_text(figures.image_lowest * figures.thermal_image)}"
            "/beam or more, which the model cannot hold. A source was probably over-subtracted from these data, and "
            "faint sources may be its sidelobes; solve the data from before that subtraction."
        )


def _is_image_clean(figures: Diagnostics) -> bool:
    return figures.image_rms <= MOST_IMAGE_RMS and max(figures.image_highest, -figures.image_lowest) <= MOST_IMAGE_PEAK


def _effect(figures: Diagnostics) -> str:
    """What a misfit means for the image."""
    worst = max(figures.image_highest, -figures.image_lowest)
    if _is_image_clean(figures):
        return "The residual image is at the noise even so. "
    if worst > 0:
        return f"Features up to {flux_text(worst * figures.thermal_image)}/beam ({worst:.0f}σ) may be artefacts. "
    return ""


def _cause(figures: Diagnostics, settings: Settings) -> str:
    """The likely cause of a misfit, with the remedies that can apply to this solve."""
    is_vlbi = _longest_baseline(figures) > _LONGEST_LINKED
    wider = ["raise --size to take in any bright source beyond the image"] * (not is_vlbi)
    if 1 - figures.explained < _SINGLE_PRECISION and settings.get("precision") != "double":
        return "That is near the limit of single precision; use --precision double."
    if figures.chi2_plain > MOST_PLAIN_CHI2 > figures.chi2 and _is_image_clean(figures):
        return f"Without outliers χ² is {figures.chi2:.3g}, so a few samples are at fault; flag any interference."
    for kind, chi2 in (("channel", figures.chi2_by_channel), ("time", figures.chi2_by_time)):
        if names := [name for name in _standing_out(kind, chi2) if name not in figures.noisy]:
            cause = "a spectral line" if kind == "channel" else "a source that varies"
            return (
                f"The worst fit is in {_listed(names)}, which points to {cause} or to interference; look at the "
                f"column of --write-residual there, and leave out interference with --{kind}s."
            ) + "".join(_placed(name, figures) for name in names[:_MOST_NAMES])
    by_length = np.asarray(() if figures.chi2_by_length is None else figures.chi2_by_length)
    by_length = by_length[np.isfinite(by_length)]
    if len(by_length) and by_length[0] > SHORT_EXCESS * np.median(by_length):
        return (
            "Short baselines are worst, which points to emission larger than the image or to interference; "
            f"{_either(['raise --size'] * (not is_vlbi) + ['leave those baselines out with --uv-range'])}."
        )
    interval = "--solint-seconds" if settings.get("solint_seconds") else "--solint"
    remedies = [f"lower {interval}"] * bool((settings.get("solint") or 1) > 1)
    remedies += [f"allow the terms {settings.get('without')}"] * bool(settings.get("without"))
    remedies += [*wider, "check the χ² panels of report.png for data to flag"]
    return (
        "The sky may be incomplete, or the data may have errors that no gain describes, such as those of single "
        f"baselines or of averaging; {_either(remedies)}."
    )


def _longest_baseline(figures: Diagnostics) -> float:
    """In metres; 0 is unknown."""
    if figures.length is None or figures.frequency is None:
        return 0.0
    return float(figures.length.max(initial=0) * SPEED_OF_LIGHT / figures.frequency.max(initial=1))


def _standing_out(kind: str, chi2: np.ndarray | None) -> list[str]:
    """The times or channels that fit far worse than the median, if they hold most of the misfit."""
    if chi2 is None or np.isfinite(chi2).sum() < 3:
        return []
    worst = chi2 > MOST_CHI2 * max(np.nanmedian(chi2), 1)
    return [f"{kind} {index}" for index in np.flatnonzero(worst)] * bool(
        2 * np.sum(chi2[worst] - 1) > np.nansum(chi2 - 1)
    )


def _of_gains(figures: Diagnostics, settings: Settings) -> Iterator[str]:
    if figures.gain_scatter > MOST_GAIN_SCATTER:
        yield (
            f"The gains are wild: amplitudes vary by a factor of {math.exp(min(figures.gain_scatter, 99)):.2g}. The "
            "sources may be too faint for so many unknowns, which makes false ones; "
            f"{_either(_less_freedom(settings))}."
        )
    held = figures.chi2_held
    fitted = figures.chi2_fitted
    chi2 = plain_chi2(figures)
    # Where outliers make most of χ², it is chance how many of them were held out.
    if not fitted > 0 or is_negligible(figures, held / fitted) or chi2 > 2 * figures.chi2:
        return
    # A misfit has its own warning. The fit may also have improved since the held rows were let in.
    most = (2 * chi2 if chi2 > most_chi2(figures) else MOST_HELD_CHI2) * allowance(figures.held_samples, figures)
    if held * min(chi2 * (1 - figures.absorbed) / fitted, 1) > (
        most if figures.chi2_plain >= 0 else max(MOST_CHI2, 2 * fitted)
    ):
        yield (
            f"The solve overfits: χ² is {held:.3g} on rows kept out of the fit, and {fitted:.3g} on the others. The "
            f"gains or the sky may be taking up noise; {_either(_less_freedom(settings))}."
        )


def _of_data(figures: Diagnostics, settings: Settings) -> Iterator[str]:
    if figures.unsolved:
        yield (
            f"No signal was found on {'antenna' if len(figures.unsolved) == 1 else 'antennas'} "
            f"{_listed(figures.unsolved)}. Such data, from a dead receiver or a dish off the source, were left out; "
            "flag them before you use other tools."
        )
    if figures.off_source:
        yield (
            f"No antenna has a signal at {_listed(figures.off_source)}. The dishes were probably off the source, and "
            "those data were left out; flag them before you use other tools."
        ) + "".join(_placed(name, figures) for name in figures.off_source[:_MOST_NAMES])
    if figures.noisy:
        weighted = "They were weighted down here; flag" if settings.get("robust", True) else "Flag"
        yield (
            f"Some data are far noisier than their weights say: {_listed(figures.noisy)}. Interference or a faulty "
            f"receiver is likely. {weighted} them before you use other tools."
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
    if figures.negatives:
        yield (
            f"The data have a negative source: {_listed(figures.negatives, '; ')}. It was kept out of the gains, and "
            "is in the residual with its sidelobes. A source was probably over-subtracted; solve the data from before."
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


def _less_freedom(settings: Settings) -> list[str]:
    """The remedies for gains that have too many unknowns."""
    interval = "raise --solint-seconds" if settings.get("solint_seconds") else "raise --solint"
    return [interval] + ["lower --support"] * bool((settings.get("support") or 1) > 1)


def _either(remedies: Sequence[str]) -> str:
    return remedies[0] if len(remedies) == 1 else f"{', '.join(remedies[:-1])}, or {remedies[-1]}"
