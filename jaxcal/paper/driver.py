"""`--method paper`, `stefcal` and `stefcal-dde`: from a problem to `jaxcal.paper.run`, and back to a solution."""

import math

import jax
import numpy as np

from jaxcal.data.result import Status
from jaxcal.fourier.dirty import Residual, imager
from jaxcal.fourier.planning.measurement import Measurement, measure_fourier
from jaxcal.fourier.planning.preparation import PERIOD, SUPPORT
from jaxcal.fourier.planning.problem import Problem, Solution
from jaxcal.objective import misfit, sigma, unstack
from jaxcal.paper.algorithm import run
from jaxcal.paper.start import TOLERANCE
from jaxcal.paper.state import CYCLES, Settings
from jaxcal.priors import L1, Prior, Sara
from jaxcal.runtime import progress

__all__ = ["CYCLES", "TOLERANCE", "solve_paper"]

_predict = jax.jit(Measurement.predict)


def solve_paper(problem: Problem) -> Solution:
    """`stefcal` is `stefcal-dde` at support 1."""
    options = problem.options
    scale = problem.weight_scale
    support = 1 if options.method == "stefcal" else options.support or SUPPORT
    period = options.period or PERIOD
    measurement = measure_fourier(problem, support, period if support > 1 else 1)
    settings = Settings(
        eta=options.eta and options.eta * scale,
        nu=options.nu and options.nu * scale,
        theta=options.theta,
        tolerance=options.tolerance,
        convergence=options.convergence,
        prior=_prior(problem),
        box=options.box or "wide",
        cycles=options.cycles or CYCLES,
        stefcal=options.method != "paper",
        callback=progress.advance if progress.is_shown() else None,
    )
    state, info = run(measurement, settings)

    sky = measurement.known + state.epsilon
    z = unstack((state.u1 + sigma(state.u2)) / 2)
    left = measurement.vis - _predict(measurement, sky, z)
    residual = Residual(left, measurement.weight, measurement.per_sample(z).sum(axis=-1))
    stages = [info] if info.start is None else [info.start] if info.start.diverged else [info.start, info]
    return Solution(
        image=np.asarray(sky, float),
        screens=problem.screens(np.asarray(z)[:, :, None], period),
        residual=imager(problem, options.weighting, options.briggs).image(
            problem.cluster.distribute(lambda _: residual)
        ),
        status=Status.DIVERGED if info.diverged else Status.CONVERGED if info.converged else Status.MAX_CYCLES,
        objective=tuple(np.asarray(stage.objective, float)[: int(stage.cycles)] / scale for stage in stages),
        chosen={
            "support": support,
            "period": period,
            "frequency_terms": 1,
            "tolerance": _plain(state.plan.tolerance) if options.tolerance is None else options.tolerance,
            "nu": float(state.nu) / scale,
            "theta": float(state.plan.theta) if support > 1 and options.theta is None else options.theta,
            "box": settings.box,
            "convergence": _plain(state.plan.convergence),
            "eta": float(state.eta) / scale,
            "noise": math.sqrt(float(misfit(measurement, left)) / (2 * problem.samples) / scale),
            "cycles": sum(int(stage.cycles) for stage in stages),
        },
    )


def _prior(problem: Problem) -> Prior | None:
    """A user's own ℓ1 weights are for the unknown pixels. The dual of SARA's prox is warm: one step does."""
    prior = problem.options.prior
    if isinstance(prior, L1):
        return L1(np.asarray(prior.weights) * (problem.known.image == 0))
    return {"l1": None, "sara": Sara(iterations=1)}[prior] if isinstance(prior, str) else prior


def _plain(value: jax.Array) -> float:
    """The shortest decimal that the value stands for, so that 0.2 stays 0.2 after single precision."""
    return float(str(value))
