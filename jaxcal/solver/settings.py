"""The fast solver's constants. Significances are in units of the residual's noise, so none depends on the sky."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Stopping
    cycles: int = 40
    convergence: float = 0.02
    structure: float = 64.0  # of χ², that one source could still explain and that is worth another cycle: 8σ
    steady: float = 0.8  # the least ratio of two cycles' variances, for a fit that is no longer moving quickly
    many_modes: float = 0.04  # the fall of χ² for each sample, from which new modes leave the gains unsettled
    setback: float = 1.1  # the ratio to the best misfit so far, from which a cycle is clearly worse
    floor: float = 1e-10  # of σ², relative to the typical sample's power: single precision is no better

    # Noise
    freedom: float = 8.0  # of the Student-t: 96% efficient on Gaussian noise, and safe up to 16% of outliers
    model_error: float = 0.3  # of a visibility: what unfinished gains and sky can leave, and is then no outlier
    noisy: float = 2.0  # an antenna's variance may be this far above the rest through errors of the model alone
    cooling: float = 5.0  # under Fourier screens, the most that the variance is taken to fall in one cycle
    very_noisy: float = 10.0  # and from here on it is reported

    # Sources
    detection: float = 5.0  # one false peak in three million beams
    keeping: float = 4.0  # lower, so that a source at the threshold does not come and go
    depth: float = 0.03  # of the highest peak: the PSF ignores screens and the w-term, and is no better than that
    asymmetry: tuple[float, float] = (
        1.4,
        2.0,
    )  # a peak over the negative sidelobes near it, after and before the gains settle
    artefacts: float = 0.15  # the share of an error of the gains that false sources can take up; of the sky, far more
    least_excess: float = 0.02  # of χ², taken to be beyond the thermal noise, which is known no better
    reshaping: float = 25.0  # the fall of χ² that earns a source a size, or frees its position
    doubt: float = 0.01  # the share of a source's own unexplained power that errors of its gains can pass off as that
    shape_error: float = 0.005  # of a source's peak, that Gaussians and pixels may leave of its shape
    beside: float = 3.0  # beams' FWHM, within which they leave it
    spectrum_rms: float = 1.0  # of the index about the other sources', and of the curvature, as a primary beam gives
    wide_band: float = 1.1  # the ratio of frequencies from which spectra are fitted
    most_components: int = 16384
    outer_field: float = 3.0  # fields of view that are searched for bright sources beyond the image
    deeper: float = 2.0  # the fall of the variance, after which the sky beyond the image is searched again

    # Smearing
    smearing_sources: int = 48  # the brightest, whose sizes are tested; each can say as much as a 3σ detection does
    smearing_error: float = 2.0  # of a flux's error: so small an error in a point's visibilities cannot earn it a size
    smearing_change: float = 2.0  # the significance of a new amount, once it is on; less would follow the noise
    size_error: tuple[float, float, float] = (
        0.2,  # of a source's apparent variance, which a Gaussian and a first-order step give only roughly
        0.03,  # of the variance that the smearing adds, whose shape depends on the channels' response
        0.05**2,  # of the beam's variance, which passes for an error of the gains
    )

    # Averaging
    fewest_channels: int = 8  # that averaging leaves: enough for the gains' smooth terms, the spectra and a check
    averaging_error: float = 0.05  # of the noise's variance, that changes of the gains within a bin may add

    # The image
    compact: float = 3.0  # beams' σ: a wider Gaussian is a part of some extended object
    large: float = 8.0  # beams' σ: a bright object of this σ goes to the image once one Gaussian will not do
    most_parts: int = 6  # components of one extended object, from which pixels describe it better
    part_worth: float = 16.0  # beams' σ: the side of an image that costs as much as one Gaussian does
    image_threshold: float = 1.5  # of the noise on each scale; noise passes one of 1 in a third of the coefficients
    image_artefacts: tuple[float, float] = (0.5, 1.5)  # of the residual's rms on a scale, after and before gains settle
    image_steps: int = 3  # in one cycle, at most
    image_iterations: int = 32  # of a minor cycle: about the cost of the major cycle's gridding
    image_momentum: float = 0.8  # at most: it suits modes that the gains and the image take a hundred turns to settle
    image_term_rms: float = 0.5  # of a pixel's spectral slope and curvature, and of its fractional polarisation
    gridding_error: float = 0.001  # of χ², that each of its transforms may add
    node_error: float = 0.01  # of χ², that interpolating the gains between the nodes may add
    most_node_degree: int = 5  # as the screens'; it takes 21 nodes

    # Gains
    degree: int = 5  # of a screen; rougher ones are left to the sources' own gains
    isoplanatic: float = 1e-3  # primary beams: over a smaller image, as in VLBI, screens could only mimic the sky
    switching: float = 5.0  # the significance at which a group of modes is switched on
    following: float = 0.03  # of what the best group promises: a smaller promise may be only its echo
    idle: float = 0.003  # the share of a group's coefficients that the data fix, below which it is switched off
    largest_update: float = 30.0  # of a prior's precision in one cycle
    spot_width: float = 0.04  # fields of view: about the scale below which the finest screen does not vary
    spot_snr: float = 5.0  # that a source needs for one antenna and interval to be given gains of its own
    uncalibrated: float = 0.15  # the rms log amplitude of the antennas, above any that calibration leaves
    flux_ratio: float = 2.0  # how far a model can be from calibrated data through what it lacks or has wrongly

    # Steps
    iterations: int = 40  # of conjugate gradients in the joint step
    mimicked: int = 16  # sources; the screens have about as many shapes, so they cannot mimic more one by one
    sky_iterations: int = 8  # likewise for all the sources, whose preconditioner is nearly exact
    blended: float = 100.0  # the significance of overlapping sources, from which a step's second order matters
    blend_iterations: int = 4  # of that correction
    forcing: float = 0.02  # of the fall so far, that as many iterations again must promise
    rows_per_source: float = 24.0  # samples in a thinned Hessian; with half as many, steps overshoot
    unheard: float = 0.05  # of the faint sources' power, in the faintest: the gains' gradient does without it
    fewest_rows: int = 24000
    hessian_channels: int = 10  # at each time: twice as many as the terms have profiles
    curvature_channels: int = 4  # likewise for the blocks that precondition and test the gains, which leave those out


SETTINGS = Settings()
