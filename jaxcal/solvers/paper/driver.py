"""The two-step initialisation, the defaults that scale with the data, and the three methods."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.data.result import Status
from jaxcal.imaging.dirty import Residual, imager
from jaxcal.objective import Box, screen_box, sigma, sky_box, stack, unstack
from jaxcal.operators.arithmetic import power
from jaxcal.planning.problem import Problem, Solution
from jaxcal.priors import L1, Prior, Sara
from jaxcal.runtime import progress
from jaxcal.solvers.measurement import Measurement, measure_fourier
from jaxcal.solvers.paper.cycles import Constants, Counts, Iterate, Outcome, run_cycles
from jaxcal.solvers.paper.sky_steps import SkyState
from jaxcal.solvers.start import first_guess

CYCLES = 50
SUPPORT = 3
PERIOD = 2
TOLERANCE = 0.2
_COUPLING = 0.05  # ν over the diagonal of HᴴH; the paper's ν = 1000 is about this on its point sources
_SIGNIFICANCE = 0.3
_THETA = 4.0  # standard deviations of a coefficient


class Table(NamedTuple):
    """The paper's ζ and its bounds τ for trusting the first image."""

    zeta: float
    low: float
    high: float


POINTS, EXTENDED = Table(2e-2, 0.6, 0.9), Table(1e-2, 0.2, 1.1)


def solve_paper(problem: Problem) -> Solution:
    """Step 1 fits one gain for each antenna, and is all of `stefcal` or of support 1. Step 2 fits the screens."""
    options, paper = problem.options, problem.options.method == "paper"
    support = 1 if options.method == "stefcal" else options.support or SUPPORT
    period, table = options.period or PERIOD, POINTS if isinstance(problem.prior, L1) else EXTENDED
    scalar = measure_fourier(problem, 1, 1)
    gains = first_guess(problem).gains[..., None]
    gain, unit = float(np.abs(gains).mean()), options.box == "unit"
    nu = _COUPLING * problem.samples * 2 / problem.solved.sum() * float(_mean_power(scalar)) / gain**2
    nu = nu if options.nu is None else options.nu * problem.weight_scale
    tolerance, box = _sky_box(problem, scalar, gain)
    prior = _prior(problem)
    central = None if unit else 1.5 * gain + (options.theta or 0.5 * gain)
    scalars = problem.cast(
        (
            2 * nu if paper else 0.0,
            _SIGNIFICANCE if options.eta is None else np.inf,
            table.zeta if options.convergence is None else options.convergence,
        )
    )
    bounds = screen_box(1, (options.theta or 0.5) if unit else 0.0, central)
    constants = Constants._make((*scalars, bounds, box, prior, imager(problem, "natural").transfer))
    known = scalar.known
    u1 = constants.screen_box.project(stack(gains))
    eta = problem.cast(np.inf if options.eta is None else options.eta * problem.weight_scale)
    iterate = Iterate(SkyState(known, prior.start(known), jnp.full(known.shape, known.size**-0.5)), u1, sigma(u1), eta)
    counts = Counts(options.cycles or CYCLES, 100, 2 if paper else 0, progress=progress.is_shown())
    outcomes = [run_cycles(scalar, problem.cast(iterate), problem.cast(constants), counts)]
    measurement, theta = scalar, options.theta

    if support > 1 and not outcomes[0].diverged:
        iterate = outcomes[0].iterate
        theta = _theta(problem, scalar, iterate, support, gain) if theta is None else theta
        bounds = screen_box(support**2, theta, None if unit else 1.5 * gain + 0.5 * gain * (options.theta is None))
        constants = constants._replace(nu=problem.cast(nu), screen_box=bounds)
        u1 = jnp.pad((iterate.u1 + sigma(iterate.u2)) / 2, [(0, 0)] * 3 + [(support**2 // 2,) * 2])
        u1 = bounds.project(u1) if paper else u1
        sky = iterate.sky._replace(sky=known + trusted_image(scalar, iterate, table))
        measurement = measure_fourier(problem, support, period)
        counts = replace(counts, screen_iterations=10 if paper else 30, screen_steps=5 if paper else 0)
        start = Iterate(sky, u1, sigma(u1), eta)
        outcomes.append(run_cycles(measurement, problem.cast(start), problem.cast(constants), counts))

    chosen = {
        "support": math.isqrt(outcomes[-1].iterate.u1.shape[-1]),
        "period": period,
        "frequency_terms": 1,
        "tolerance": tolerance,
        "nu": float(constants.nu) / problem.weight_scale,
        "theta": theta,
        "box": options.box or "wide",
        "convergence": float(constants.zeta),
    }
    return _solution(problem, measurement, outcomes, chosen)


def trusted_image(scalar: Measurement, iterate: Iterate, table: Table) -> np.ndarray:
    """Step 1's ε, by the size of its visibilities against the known sky's: dropped, kept, or thresholded."""
    epsilon, left, right = (np.asarray(iterate.sky.sky - scalar.known), unstack(iterate.u1), unstack(sigma(iterate.u2)))

    def size(image: np.ndarray, listed: float = 0.0) -> float:
        return float(_size(scalar, image, left, right, listed))

    known = size(np.asarray(scalar.known), 1.0)
    if size(epsilon) < table.low * known:
        return np.zeros_like(epsilon)
    levels = np.unique(np.abs(epsilon))
    low, high = 0, len(levels)
    while low < high:
        middle = (low + high) // 2
        too_large = size(epsilon * (np.abs(epsilon) >= levels[middle])) > table.high * known
        low, high = (middle + 1, high) if too_large else (low, middle)
    return epsilon * (np.abs(epsilon) >= np.r_[levels, np.inf][low])


@jax.jit
def _size(scalar: Measurement, image: jax.Array, left: jax.Array, right: jax.Array, listed: float) -> jax.Array:
    model = scalar._operator.predict(scalar._flux(image, listed), scalar._gains(left), scalar._gains(right))
    return jnp.sqrt((scalar.weight * power(model)).sum())


@jax.jit
def _mean_power(measurement: Measurement, model: jax.Array | float = 0.0) -> jax.Array:
    return (measurement.weight * power(measurement.vis - model)).sum() / (measurement.weight > 0).sum()


_predict = jax.jit(Measurement.predict)


def _noise_variance(problem: Problem) -> float:
    given = problem.options.noise
    return (problem.planner.survey.noise_variance if given is None else given**2) * problem.weight_scale


def _prior(problem: Problem) -> Prior:
    """ℓ1 acts on ε alone, so it does not weigh the known pixels. The dual of SARA's prox is warm: one step does."""
    prior = problem.prior
    if isinstance(prior, L1):
        return L1(np.asarray(prior.weights) * (problem.known.image == 0))
    return Sara(iterations=1) if problem.options.prior == "sara" else prior


def _sky_box(problem: Problem, scalar: Measurement, gain: float) -> tuple[float, Box]:
    """Data whose noise can be measured are real, and then so are the errors of the known sky."""
    variance, known = _noise_variance(problem), np.asarray(scalar.known)
    tolerance = problem.options.tolerance
    tolerance = TOLERANCE * (variance > 0) if tolerance is None else tolerance
    image_noise = math.sqrt(variance / float(scalar.weight.sum())) / gain**2
    lower, upper = sky_box(known, tolerance * np.abs(known) + 3 * image_noise * (tolerance > 0))
    return tolerance, Box(known + lower, known + upper)


def _theta(problem: Problem, scalar: Measurement, iterate: Iterate, support: int, gain: float) -> float:
    """Screens of relative variance v leave about 2v of the data's power after step 1, on top of the noise."""
    model = _predict(scalar, iterate.sky.sky, unstack(iterate.u1), unstack(sigma(iterate.u2)))
    residual = float(_mean_power(scalar, model))
    excess = max(residual - _noise_variance(problem), 0.01 * residual) / float(_mean_power(scalar))
    return _THETA * gain * math.sqrt(excess / 2 / (2 * (support**2 - 1)))


def _solution(problem: Problem, measurement: Measurement, outcomes: list[Outcome], chosen: dict[str, Any]) -> Solution:
    last, options = outcomes[-1], problem.options
    iterate = last.iterate
    z = unstack((iterate.u1 + sigma(iterate.u2)) / 2)
    model = _predict(measurement, iterate.sky.sky, z)
    central = measurement._gains(z).sum(axis=-1)
    residual = problem.cluster.spread(lambda _: Residual(measurement.vis - model, measurement.weight, central))
    histories = [np.asarray(outcome.objective, float) / problem.weight_scale for outcome in outcomes]
    histories = [history[np.isfinite(history)] for history in histories]
    chosen |= {
        "eta": float(iterate.eta) / problem.weight_scale,
        "noise": math.sqrt(float(_mean_power(measurement, model)) / problem.weight_scale),
        "cycles": sum(map(len, histories)),
    }
    return Solution(
        flux=np.r_[problem.known_flux[: problem.listed], np.ravel(iterate.sky.sky)],
        index=None,
        screens=problem.screens(np.asarray(z)[:, :, None], chosen["period"]),
        residual=imager(problem, options.weighting, options.briggs).image(residual),
        status=Status.DIVERGED if last.diverged else Status.CONVERGED if last.converged else Status.MAX_CYCLES,
        objective=tuple(histories),
        chosen=chosen,
    )
