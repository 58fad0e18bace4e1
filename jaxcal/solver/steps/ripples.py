"""The part of a bandpass's step that a thinned Gauss-Newton matrix would get wrong.

With few channels at each time, that time's gains could undo a ripple in them, although over the whole band they
cannot. So the kernel gets only the step's smooth part. The ripples are nearly orthogonal to all other unknowns, and
their own block is known exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.model.gains.modes import BY_TIME, LEAKAGE
from jaxcal.solver.data.arrays import Host
from jaxcal.solver.gains.information import Information
from jaxcal.solver.misfit.forward import Forward

_RANK = 1e-3  # of the largest singular value: a profile that differs by less from the others adds nothing


class Ripples(NamedTuple):
    """The bandpass's own block of the Gauss-Newton matrix, and the split of a step into smooth part and ripples.

    The methods take `einsum` of NumPy or of JAX, and arrays with the axes (channel, antenna, active mode).

    Attributes:
        basis, dual: The smooth part of b is basis · dualᵀ · b.
        pairs: The model's weighted power on each baseline.
        own, other: What a mode's curvature has of its antenna's sum of `pairs`, and of each one.
    """

    basis: Float[Host, "channel profile"]
    dual: Float[Host, "channel profile"]
    pairs: Float[Host, "channel antenna antenna"]
    own: Float[Host, "1 1 mode"]
    other: Float[Host, "1 1 mode"]

    @staticmethod
    def of(forward: Forward, known: Information, active: np.ndarray) -> "Ripples":
        """`known` is along frequency."""
        profiles = forward.modes[BY_TIME].profiles[forward.modes[BY_TIME].profile_index.first]
        part = known.part[active][None, None]
        vectors, values, _ = np.linalg.svd(profiles.T, full_matrices=False)
        basis = vectors[:, values > _RANK * values[0]]
        root = np.sqrt(known.band)[:, None]
        dual = np.linalg.pinv(root * basis, _RANK).T * root
        own = known.overlap[active, active][None, None]
        return Ripples(basis, dual, known.pairs, own, np.where(part < LEAKAGE, (-1.0) ** part, 0))

    def smooth(self, einsum: Any, step: Any) -> Any:
        return einsum("cp,pam->cam", self.basis, einsum("cp,cam->pam", self.dual, step))

    def complete(self, einsum: Any, step: Any, product: Any) -> Any:
        """The whole product with `step`, from the kernel's with its `smooth` part."""
        rough = step - self.smooth(einsum, step)
        own = self.own * self.pairs.sum(axis=2)[..., None] * rough
        own += self.other * einsum("cab,cbm->cam", self.pairs, rough)
        return own + einsum("cp,pam->cam", self.dual, einsum("cp,cam->pam", self.basis, product - own))
