"""The correlations of two feeds, and Stokes I from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxcal.errors import InputError

LINEAR = ("XX", "XY", "YX", "YY")
CIRCULAR = ("RR", "RL", "LR", "LL")
_HANDS = ("I", "RR", "LL", "XX", "YY")
_ROUNDING = 3 * np.finfo(np.float32).eps


def hands(products: Sequence[str]) -> list[int]:
    """The positions of the products that measure Stokes I."""
    return [index for index, name in enumerate(products) if name in _HANDS]


def common_products(names: Iterable[str]) -> tuple[str, ...]:
    """The `Layout.products` for data that hold these correlations: ("I",) unless they are of one pair of feeds."""
    present = set(names)
    for basis in (LINEAR, CIRCULAR):
        if present & set(_HANDS) == set(basis[::3]):
            return basis if present & set(basis[1:3]) else basis[::3]
    return ("I",)


def stokes_i(
    vis: Complex[np.ndarray, "*sample product"], weight: Float[np.ndarray, "*sample product"]
) -> tuple[Complex[np.ndarray, "*sample"], Float[np.ndarray, "*sample"]]:
    """(p + q) / 2 of the first and last product, with the weight 4 / (1/w_p + 1/w_q), in double precision.

    Weighting the mean would let Q or V into it. A hand whose partner has weight 0 stands alone, with its own
    weight, as in a file of one hand. `vis` must be 0 wherever `weight` is.
    """
    total = np.add(weight[..., 0], weight[..., -1], dtype=float)
    product = np.multiply(weight[..., 0], weight[..., -1], dtype=float)
    both = product > 0
    mean = np.add(vis[..., 0], vis[..., -1], dtype=complex)
    np.multiply(mean, 0.5, out=mean, where=both)
    product *= 4
    return mean, np.divide(product, total, out=total, where=both)


def require_single_precision(weight: np.ndarray) -> None:
    """Refuse weights that single precision would turn into 0 or infinity."""
    single = np.finfo(np.float32)
    weight = np.asarray(weight, float)
    if weight.max(initial=0) > float(single.max) or weight.min(where=weight > 0, initial=1) < 2 * float(single.tiny):
        raise InputError("the weights do not fit single precision; scale them to lie nearer 1")


def to_products(
    vis: np.ndarray, weight: np.ndarray, names: Sequence[str], products: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Screened samples of the correlations `names` (the last axis) as `products`; absent ones get weight 0."""
    if tuple(names) == products:
        return vis, weight
    if len(products) == 1 and len(pair := hands(names)[:2]) == 2:
        vis, weight = stokes_i(vis[..., pair], weight[..., pair])
        return vis[..., None], weight[..., None]
    if len(products) == 1:
        names = ["I" if index in hands(names) else "" for index in range(len(names))]
    order = [names.index(name) if name in names else 0 for name in products]
    vis, weight = vis.take(order, axis=-1), weight.take(order, axis=-1)
    absent = [index for index, name in enumerate(products) if name not in names]
    vis[..., absent] = 0
    weight[..., absent] = 0
    return vis, weight


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Correlations:
    """Single-precision visibilities and weights, in the order of `Layout.products`; 0 wherever the weight is 0."""

    vis: Complex[np.ndarray, "time baseline channel product"]
    weight: Float[np.ndarray, "time baseline channel product"]

    def give(
        self, vis: Complex[np.ndarray, "time baseline channel"], weight: Float[np.ndarray, "time baseline channel"]
    ) -> bool:
        """Whether these are the Stokes I of the correlations, to single precision."""
        own_vis = np.asarray(self.vis)
        own_weight = np.asarray(self.weight)
        step = max(1, (1 << 16) // max(1, own_weight[:1].size))  # a few times at once stay in the cache
        for start in range(0, len(own_vis), step):
            times = slice(start, start + step)
            for own, given in zip(stokes_i(own_vis[times], own_weight[times]), (vis, weight), strict=True):
                if not (np.array_equal(own, given[times]) or np.allclose(given[times], own, _ROUNDING, 0)):
                    return False
        return True
