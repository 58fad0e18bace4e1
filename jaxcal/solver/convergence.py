"""The record of a cycle: how well it fits, whether the held rows may be let in, and whether to stop."""

from dataclasses import replace

import numpy as np

from jaxcal.solver.misfit.noise import Scores
from jaxcal.solver.settings import SETTINGS
from jaxcal.solver.state import Record
from jaxcal.solver.steps.objective import Descent


def is_stuck(record: Record) -> bool:
    """Whether two cycles in a row fit clearly worse than the best, and the fit is not on its way back."""
    return record.setbacks > 1 and bool(record.misfit[-1] > SETTINGS.steady * record.misfit[-2])


def finds_little(record: Record, count: int, convergence: float) -> bool:
    """Whether the search that left this record, and `count` components, calls for no further cycle."""
    return not _is_growing(record, count, convergence) and record.structure <= SETTINGS.structure


def _is_growing(record: Record, count: int, convergence: float) -> bool:
    return bool(count > (1 + SETTINGS.growth * convergence) * record.count.max(initial=0))


def extended(
    old: Record, scores: Scores, count: int, steps: list[Descent], pending: float, samples: int, convergence: float
) -> Record:
    """The record with one more cycle, which took these steps and ended with `count` components.

    Args:
        pending: The fall of χ² that the modes which it tested are expected to bring.
        convergence: The share by which a cycle must improve the fit to count.
    """
    variance = np.r_[old.variance, scores.variance]
    earlier = old.plain if len(old.plain) == len(old.variance) else np.full(len(old.variance), np.nan)
    plain = np.r_[earlier, scores.held_plain]
    unseen = np.maximum(plain, SETTINGS.held_excess * variance)
    fall = sum(step.fall for step in steps) / samples
    expected = sum(step.expected for step in steps) / samples

    def gained(cycles: int) -> float:
        if len(variance) <= cycles:
            return 1.0
        return float(np.nanmax([1 - each[-cycles:].min() / each[:-cycles].min() for each in (variance, unseen)]))

    failed = not any(step.after <= step.before for step in steps) and expected > convergence
    # A setback gains nothing on the best cycle, and nor does the way back from one, but neither is rest.
    steady = len(variance) < 2 or variance[-2:].min() > SETTINGS.steady * variance[-2:].max()
    few_modes = pending < SETTINGS.slow * convergence * samples
    slow = gained(1) < SETTINGS.slow * convergence and (few_modes or gained(2) < SETTINGS.slow * convergence)
    patience = SETTINGS.patience if _is_growing(old, count, convergence) else SETTINGS.patience // 2
    found_little = finds_little(old, count, convergence)
    quiet = max(gained(1), fall) < convergence / 2
    exhausted = gained(patience) < convergence / 2 or (quiet and found_little)
    at_rest = old.sky_change < convergence / 4 and few_modes and found_little
    settled = (slow and steady) or (old.sky_change < np.inf and few_modes)
    all_rows = len(old.held) > 0
    # So few held rows would add less to the data than counts as a gain.
    enough_rows = all_rows or (settled and scores.held_share < convergence / 2)
    return replace(
        old,
        variance=variance,
        plain=plain,
        count=np.r_[old.count, count],
        objective=np.r_[old.objective, np.reshape([step[:2] for step in steps], (-1, 2))],
        pending=pending,
        finished=bool(((exhausted and steady) or at_rest) and not failed and enough_rows),
        quiet=bool(quiet and steady and not failed and enough_rows),
        failures=(old.failures + 1) * failed,
        held=np.array([scores.held, scores.fitted]) if settled and not all_rows else old.held,
    )
