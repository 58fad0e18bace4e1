"""The solver's thresholds. Significances are in units of the residual's noise, so none depends on the sky.

Numbers that set only an algorithm's speed, memory or numerical accuracy, such as the size of a batch or the width of a
gridding kernel, stand beside the code that they are for.
"""

from dataclasses import dataclass
from typing import NamedTuple

# Added to a divisor that may be 0. It is far below any real one, yet neither a quotient nor its square overflows.
TINY = 1e-100


class ByStage(NamedTuple):
    """A threshold that is higher until the gains have settled, since their errors make artefacts."""

    settled: float
    unsettled: float

    def when(self, settled: bool) -> float:
        return self.settled if settled else self.unsettled


@dataclass(frozen=True)
class Settings:
    """One value for each threshold, grouped by the part of the solver that uses it."""

    # The start
    first_depth: float = 0.15  # of the first image's peak: artefacts of poor gains lie below
    outer_amplitude: float = 0.1  # of the image's sky, for a listed source beyond it: about a beam's first sidelobe
    least_listed: float = 1e-3  # of the first image's peak: a listed source that it lacks still starts with some flux
    stored_margin: float = 1.5  # times a fresh start's misfit, up to which given gains are preferred to it
    # In what is explained or in what is left, for a start that gives up absolute positions to be preferred.
    start_margin: float = 0.75
    coherent_power: float = 0.1  # of the data's power, that their own image must explain if they make one
    coherent_signal: float = 0.5  # or of what a point explains with free phases, where most of that power is noise
    fluxes_alike: float = 0.9  # the squared correlation of two sets of fluxes that lead to the same gains
    shared_leakage: float = 0.02  # a polarisation that a leakage of all antennas could pass for
    clip: float = 5.0  # typical amplitudes, beyond which a sample counts less
    start_gain: float = 3.0  # times the fall of χ² that as many unknowns would bring on noise alone
    audible: float = 3.0  # the signal-to-noise ratio of a gain that counts as a signal
    weak_amplitude: float = 0.25  # of the usual amplitude
    usual_quantile: float = 0.75  # of antennas or times: that is a sound one, even if over half have no signal
    signal_significance: float = 5.0  # standard errors
    thermal_error: float = 0.2  # how far the thermal variance of one antenna or time may be underestimated
    most_known: int = 1024  # components; fainter ones are found again, and placed better than a model would place them
    most_known_crowded: int = 128  # components that overlap another
    known_overlap: float = 0.1  # the `likeness` from which two of them count as overlapping
    gathering_growth: float = 1.3  # of the radius within which they are joined, until few enough are left
    hands_significance: float = 6.0  # the significance at which the hands count as different
    misclosure: float = 0.1  # of the noise: the rms error of a sample that is left out
    many_visibilities: int = 2**22  # from which data are large, and a preview saves more than its own images cost
    preview_step: int = 8  # intervals, of which it takes one: it then sees the sources above 14σ
    preview_intervals: int = 12  # at least, or the uv plane would be too empty

    # Stopping
    cycles: int = 40  # at most; ordinary fields take 6 to 20
    convergence: float = 0.02  # of the misfit: the held rows measure it no better
    structure: float = 64.0  # of χ², that one source could still explain and that is worth another cycle: 8σ
    growth: float = 2.0  # times `convergence`, in the number of components: about 2% come and go at the threshold
    steady: float = 0.8  # the least ratio of two cycles' variances, for a fit that is no longer moving quickly
    many_modes: float = 0.04  # the fall of χ² for each sample, from which new modes leave the gains unsettled
    setback: float = 1.1  # the ratio to the best misfit so far, from which a cycle is clearly worse
    floor: float = 1e-10  # of σ², relative to the typical sample's power: single precision is no better
    # Cycles that gain nothing, while sources are still being found; half as many for any other change.
    patience: int = 4
    failures: int = 3  # cycles in a row whose steps all fail, each under far more damping, before the solve has stalled
    # The held rows' variance over the others', that the noise of the fitted gains accounts for.
    held_excess: float = 1.25
    slow: float = 5.0  # times the fall that counts as convergence
    quick: float = 0.7  # the ratio of two misfits, below which the image is still gaining quickly

    # Noise
    freedom: float = 8.0  # of the Student-t: 96% efficient on Gaussian noise, and safe up to 16% of outliers
    model_error: float = 0.3  # of a visibility: what unfinished gains and sky can leave, and is then no outlier
    noisy: float = 2.0  # an antenna's variance may be this far above the rest through errors of the model alone
    very_noisy: float = 10.0  # and from here on it is reported
    cooling: float = 5.0  # under Fourier screens, the most that the variance is taken to fall in one cycle
    given_cooling: float = 10.0  # likewise towards a given noise, which the first steps would trust too much
    thermal_significance: float = 4.0  # standard errors, from which a difference in noise is believed
    noisy_significance: float = 4.0  # standard errors of a mean logarithm, each of whose terms has a variance of π²/6
    most_absorbed: float = 0.75  # of the noise, that the unknowns are taken to fit; the variance must stay finite

    # Sources
    detection: float = 5.0  # one false peak in three million beams
    keeping: float = 4.0  # lower, so that a source at the threshold does not come and go
    depth: float = 0.03  # of the highest peak: the PSF ignores screens and the w-term, and is no better than that
    sidelobe_error: float = 2.0  # times the PSF's far sidelobes: their error, if the true ones have the other sign
    sidelobe_quantile: float = 0.9  # of their heights: robust weights put a few narrow ghosts into the PSF
    asymmetry: ByStage = ByStage(1.4, 2.0)  # a peak over the troughs near it
    artefacts: float = 0.15  # the share of an error of the gains that false sources can take up; of the sky, far more
    least_excess: float = 0.02  # of χ², taken to be beyond the thermal noise, unless the unknowns fit a smaller share
    reshaping: float = 25.0  # the fall of χ² that earns a source a size, or frees its position
    doubt: float = 0.01  # the share of a source's own unexplained power that errors of its gains can pass off as that
    shape_error: float = 0.005  # of a source's peak, that Gaussians and pixels may leave of its shape
    beside: float = 3.0  # beams' FWHM, within which they leave it
    spectrum_rms: float = 1.0  # of the index about the other sources', and of the curvature, as a primary beam gives
    spectrum_tails: float = 6.0  # Student's t of the two with four degrees of freedom, the usual robust choice
    wide_band: float = 1.1  # the ratio of frequencies from which spectra are fitted
    most_components: int = 16384  # beyond which direct sums would take days
    outer_field: float = 3.0  # fields of view that are searched for bright sources beyond the image
    least_outer_field: float = 1.2  # and the fewest that are worth a search, where the horizon cuts it short
    outer_peaks: int = 8  # the highest of that search, each of which costs an image of its own
    widest_scale: float = 0.1  # of the image's side: the largest σ that is searched for, as its edges spoil wider ones
    long_baselines: float = 0.95  # the quantile that sets the resolution: the middle of the longest tenth
    short_baselines: float = 0.003  # and the one below which the sketch has only six samples, too few to fit a source
    deeper: float = 2.0  # the fall of the variance, after which the sky beyond the image is searched again
    dominant_peak: float = 0.1  # of χ²: a peak that explains this much is no sidelobe, however poor the PSF
    surroundings: int = 12  # widths of a filter, within which a peak's surroundings are looked at
    lobe_surroundings: float = 2.5  # and σ of the PSF's main lobe, at least: a bright source's artefacts fill it
    usual_trough: float = 3.0  # the deepest pixel of noise among them, in its rms
    doubtful_peaks: int = 16  # peaks: a missing part of the sky shows in a few, and poor gains in hundreds
    faint_companion: float = 0.1  # of a source's amplitude: up to this, gains mimic a companion to first order
    least_unmimicked: float = 0.1  # of its power; with less, the gains' own errors would decide whether it stays
    touching: float = 0.02  # the `likeness` from which a peak may be a part of a source
    same_source: float = 0.9  # and from which it is that source, whose own step will take it up
    same_peak: float = 0.4  # between two peaks of one search; the PSF is too rough to separate closer ones
    overlapping: float = 0.05  # between the components of one object: two points then lie 3.5 beams' σ apart
    mergeable: float = 0.3  # between two components that are tried as one Gaussian
    anisoplanatic: float = 0.025  # fields of view: the σ of an object that is a tenth of the image across
    # Of the beam's variance: below a twentieth of its width, a size passes for an error of the gains.
    unresolved: float = 0.05**2
    position_error: ByStage = ByStage(0.015, 0.2)  # pixels that errors of the gains can seem to move a source by
    wide_share: float = 0.2  # of its flux, that a wide source starts with: the image's edges spoil the widest filters
    secure_index: float = 30.0  # the significance at which a source's index counts for half in the mean
    flat_index_weight: float = 0.1  # of one such source, that an index of 0 has in that mean, for a field with none
    deblended: float = 6.0  # beams' σ: the widest object that is fitted anew, on twice a `compact` one's spacing
    deblending_radius: float = 2.5  # of an object's σ at the array's resolution: the extent of the grid of points
    deblending_step: float = 0.5  # beams' σ, between them: fine enough for a fit of their positions to finish
    deblending_cells: float = 5.0  # of the uv plane, across a fringe of that grid's width: their means are good to 2%
    faraday_sources: int = 16  # the brightest, that are searched for a rotation measure
    faraday_margin: float = 1.2  # of a new peak over the present one: leakage puts some power at every rotation measure

    # Smearing
    smearing_sources: int = 48  # the brightest, whose sizes are tested; each can say as much as a 3σ detection does
    smearing_error: float = 2.0  # of a flux's error: so small an error in a point's visibilities cannot earn it a size
    smearing_change: float = 2.0  # the significance of a new amount, once it is on; less would follow the noise
    size_error: float = 0.2  # of a source's apparent variance: a Gaussian and a first-order step give it only roughly
    smeared_size_error: float = 0.03  # of the variance that smearing adds, which depends on the channels' response
    least_size_error: float = 0.05**2  # of the beam's variance, which passes for an error of the gains
    blurred_chance: float = 0.01  # the chance that all sources are blurred alike
    smearing_crowding: float = 0.1  # of a source's power: the size of one with more in its neighbours is not its own

    # Averaging
    fewest_channels: int = 8  # that averaging leaves: enough for the gains' smooth terms, the spectra and a check
    averaging_error: float = 0.05  # of the noise's variance, that changes of the gains within a bin may add

    # The image
    compact: float = 3.0  # beams' σ: a wider Gaussian is a part of some extended object
    large: float = 8.0  # beams' σ: a bright object of this σ goes to the image once one Gaussian will not do
    most_parts: int = 6  # components of an object, from which pixels describe it better
    part_worth: float = 16.0  # beams' σ: the side of an image that costs as much as one Gaussian does
    image_threshold: float = 1.5  # of the noise on each scale; noise passes one of 1 in a third of the coefficients
    image_artefacts: ByStage = ByStage(0.5, 1.5)  # of the residual's rms on a scale
    image_steps: int = 3  # in one cycle, at most
    image_iterations: int = 32  # of a minor cycle: about the cost of the major cycle's gridding
    refinement_iterations: int = 20  # of conjugate gradients after those: a quarter of their cost
    image_momentum: float = 0.8  # at most: it suits modes that the gains and the image take a hundred turns to settle
    image_term_rms: float = 0.5  # of a pixel's spectral slope and curvature, and of its fractional polarisation
    gridding_error: float = 0.001  # of χ², that each of its transforms may add
    node_error: float = 0.01  # of χ², that interpolating the gains between the nodes may add
    most_node_degree: int = 5  # it takes 21 nodes, each with transforms of its own
    thinnest: float = 0.7  # σ in pixels, of the smallest Gaussian that pixels can hold if they may not be negative
    window_extent: float = 1.5  # σ, that a window holds of each Gaussian: their wings are seldom real
    window_room: float = 0.4  # of an object's extent, on each side
    window_cut: float = 0.1  # of the window's mean brightness, at an edge that cuts through emission
    window_edge: int = 32  # an edge is one part in so many of the window's side, and at least a pixel
    window_growth: float = 0.125  # of the side, that is added beyond such an edge in one cycle
    dominant_object: float = 0.1  # of the sky's power, in an object that the gains are fitted to
    ring: float = 3.0  # σ of a blurred peak: the distance at which a peak's surroundings are read
    # A point over its surroundings; a component stays down to 1, so that none goes back and forth.
    promotion: float = 3.0
    admm_stiffness: float = 0.7  # ADMM's ρ: it converges fastest where that is about the mean curvature
    admm_relaxation: float = 1.7  # ADMM converges for any value under 2, and fastest near this
    # Of a scale's highest coefficient: emission that fills the window must not pass for artefacts.
    image_depth: float = 0.25
    least_curvature: float = 0.1  # of the mean curvature: the least that a scale is taken to have
    # Of the window, on each side: with half as much, the major cycles converge at half the rate.
    image_padding: float = 0.25
    finest_scale: float = 1.75  # times the long baselines: a few are longer still, and a positive image implies more
    psf_spread: float = 4.0  # a Hann taper lowers a lone sample's cell by as much
    psf_bands: int = 6  # in which the PSF is taken to be the same
    node_difference: float = 0.01  # between two nodes' gains, that the next step may bring
    # Of the brightest probe's weight, that every other has at least, so that no polynomial runs away.
    node_floor: float = 0.05

    # Gains
    # A screen's highest degree lies in this range. Rougher ones are left to the sources' own gains.
    least_degree: int = 5
    most_degree: int = 10
    layer_height: float = 3e5  # metres, of the ionosphere
    diffractive_scale: float = 1e4  # metres, over which its phase at 150 MHz differs by a radian on a usual night
    patch_phase: float = 0.1  # radians, that the ionosphere may vary by on scales finer than a screen's
    between_nulls: float = 2.4  # half-power widths between the first nulls of a dish's beam
    isoplanatic: float = 1e-3  # primary beams: over a smaller image, as in VLBI, screens could only mimic the sky
    switching: float = 5.0  # the significance at which a group of modes is switched on
    following: float = 0.03  # of the best group's expected fall of χ²: a smaller one may be only a side effect
    idle: float = 0.003  # the share of a group's coefficients that the data fix, below which it is switched off
    largest_update: float = 30.0  # of a prior's precision in one cycle
    peeling_width: float = 0.04  # fields of view: about the scale below which the finest screen does not vary
    peeling_snr: float = 5.0  # that a source needs for one antenna and interval to be given gains of its own
    peeling_crowding: float = 0.25  # of its power: with more in its neighbours, those gains would mimic their structure
    uncalibrated: float = 0.15  # the rms log amplitude of the antennas, above any that calibration leaves
    flux_ratio: float = 2.0  # how far a model can be from calibrated data through what it lacks or has wrongly
    forced_variance: float = 1e-3  # that a forced group starts with: gains of a few percent
    first_determined: float = 0.2  # the share of a new group's coefficients that the data are taken to fix
    shared_term: float = 0.01  # a shared term that passes for a polarisation of 2%
    # The variance of a unit term as the sky sees it, below which the feeds do not turn: about a degree.
    feeds_fixed: float = 1e-3
    shared_lengths: int = 5  # that are tried for the distance over which antennas share a phase screen
    shortest_shared: float = 0.1  # the quantile of the antennas' separations at which those start
    # The shares of such a screen that each antenna may have to itself; with less, conjugate gradients slow down.
    unshared: tuple[float, ...] = (0.5, 0.25, 0.1, 0.03, 0.01, 0.003)
    night_gap: float = 4 * 3600.0  # seconds: longer than any pause within one observation

    # Lines and flares
    variation_significance: float = 6.0  # standard errors, that a variation must reach somewhere
    variation_wings: float = 2.0  # and down to which it is followed from there
    variation_floors: tuple[float, float] = (0.03, 0.005)  # in time and in frequency, as a primary beam changes
    object_radius: float = 4.0  # beams' σ: components within it are one object
    watched_objects: int = 48  # objects, the brightest; the gains cannot follow fainter ones singly
    measured_objects: int = 4  # objects along each axis in one cycle, since each costs an evaluation of the model

    # A mosaic's beam
    width_significance: float = 3.0  # standard errors, from which the pattern's width is refuted
    width_change: float = 0.003  # of the log width; a flux at the half-power point changes by 1.4 times as much
    width_warning: float = 0.02  # of the log width: fluxes at the half-power edge are then off by 3%
    width_limit: float = 0.3  # of the log width; dishes' beams are 1.0 to 1.3 λ/D wide

    # The sky's place and its flux scale
    listed_position: float = 0.1  # of a beam's σ: the error of a model's position, until several sources measure it
    frames_agree: float = 4.0  # standard errors; beyond them the model has a frame of its own, which is kept
    fewest_antennas: int = 8  # whose scatter can be measured
    compared_sources: int = 32  # the model's brightest components
    at_known_source: float = 0.2  # the `overlap` from which a solved component lies at one of the model's
    seen_flux: float = 0.01  # of the brightest one's solved flux; with less, a model's source may be false
    seen_position: float = 0.03  # likewise for its position, which needs a stronger signal
    least_found: float = 1e-3  # of the brightest solved source: with less at all of them, the model is of another field
    discordant: float = 3.0  # times the sources' usual disagreement in flux or position, from which one is left out
    # Beams' σ: the skies are compared this coarsely, so that how each splits a source does not matter.
    comparison_blur: float = 3.0
    catalogue_error: float = 1.15  # a ratio that the errors of a catalogue and of a calibrator's flux explain
    flux_agreement: float = 0.01  # of a flux: the true gains towards a source average to 1 no better
    coherent_phase: float = 0.4  # |mean exp(i phase)|, which is this for 1.35 rad rms
    array_dip: float = 0.05  # in the array's log amplitude, that counts as a slew: a tenth of the power
    antenna_dip: float = 0.35  # and in one antenna's: a half
    dip_significance: float = 5.0  # times the usual scatter of those amplitudes, that a dip must reach as well
    credible_share: float = 0.25  # the share of the sky's power that a model needs before its scale is believed

    # Steps
    iterations: int = 40  # of conjugate gradients in the joint step
    sky_iterations: int = 8  # and in the step of all the sources, whose preconditioner is nearly exact
    mimicked: int = 16  # sources; the screens have about as many shapes, so they cannot mimic more one by one
    blended: float = 100.0  # the significance of overlapping sources, from which a step's second order matters
    blend_iterations: int = 4  # of that correction
    few_parts: int = 4  # of a blend: the rough sketch has 64 samples for each of their parameters
    lengths: tuple[float, ...] = (1.0, 0.4, 0.1, 0.02)  # at which a step is tried
    forcing: float = 0.02  # of the fall so far, that as many iterations again must be expected to bring
    rows_per_source: float = 24.0  # samples in a thinned Hessian; with half as many, steps overshoot
    fewest_rows: int = 24000  # in it, however few the sources are
    unheard: float = 0.05  # of the faint sources' power, in the faintest: the gains' gradient does without it
    hessian_channels: int = 10  # at each time: twice as many as the terms have profiles
    curvature_channels: int = 4  # likewise for the blocks that precondition and test the gains, which leave those out
    least_damping: float = 1e-6  # over a parameter's own curvature
    most_damping: float = 1.0
    fair_step: float = 0.4  # of the expected fall: from this the damping is kept
    good_step: float = 0.7  # and from this it is eased
    damping_change: float = 5.0  # the factor by which one step eases or raises it
    failed_change: float = 100.0  # the factor by which it is raised after a step fails at every length
    failed_damping: float = 1e-3  # and the least that it then is
    too_bright: float = 0.5  # of a source's flux: so large an excess is beyond the gains' linearisation
    too_bright_chi2: float = 0.02  # for each sample, that such an excess must add before the source is dimmed
    least_dimmed: float = 0.02  # of its flux, that it then keeps, so that a step can bring it back
    screen_step: float = 1.0  # radians, or in log amplitude: the most that one step changes a mode of a screen by
    most_crosstalk: float = 10.0  # a step that falls short by more has some other cause
    fewest_times: int = 16  # of a thinned matrix: the samples of one time say much the same

    # Pixels under Fourier screens
    coherent_peak: float = 8.0  # a dirty image's peak over its rms; random phases give 4 to 6
    tolerance: float = 0.1  # of a known flux, unless the user gives one: a usual catalogue's error
    spectral_step: float = 1.0  # the most that one step changes a pixel's spectral terms by, since they are exponents
    # Times the share of the noise that a free gain for each antenna and interval would fit.
    pixel_start_gain: float = 2.0
    # Of a peak: a fainter pixel beside it stands for a slight shift or widening, which screens mimic.
    companion: float = 0.01
    whole_threshold: float = 3.0  # of ℓ1 on a whole image, in units of the noise; a lone pixel has `detection`
    reweighting: float = 2.0  # the size of a wavelet coefficient, in units of its noise, that halves its weight
    flux_hold: float = 50.0  # for each sample: the precision with which the known fluxes are right on average
    # The share of the noise that the gains fit, from which a whole image must move together with them.
    gains_mimic: float = 0.1
    gains_absorb: float = 0.5  # and from which they would take up any further fall of the misfit, whatever the sky
    variance_lag: float = 1.5  # of the variance in the weights, over that of the residual
    # Times the prior's own precision: its pull on the screens then biases a flux by well under 1%.
    gauge_stiffness: float = 100.0
    list_damping: float = 1e-5  # of a pixel's curvature: a list of pixels is nearly determined
    whole_damping: float = 1e-3  # but a whole image has scales that no baseline measures
    # Of each antenna's own curvature: the linearisation fails along phases that all antennas share.
    gain_damping: float = 1e-4
    list_iterations: tuple[int, int] = (50, 25)  # before and after the fluxes that cross a bound are held
    whole_iterations: tuple[int, int] = (50, 10)  # likewise
    kept_residuals: int = 16  # of conjugate gradients: by then the stiffest directions have been found
    pixel_forcing: float = 1e-3  # what the screens mimic comes last and gains little, but is most of the sky's error
    pixel_fall: float = 2.0  # of χ², below which no more iterations are made


SETTINGS = Settings()
