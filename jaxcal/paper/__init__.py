"""Algorithm 1 of Repetti et al. (2017) as pure functions, which `jit` and `vmap` go through.

They minimise `jaxcal.objective.objective` for a measurement from `jaxcal.measure(..., support=...)`.
"""

from jaxcal.paper.algorithm import init, run, step
from jaxcal.paper.state import Info, Settings, State

__all__ = ["Info", "Settings", "State", "init", "run", "step"]
