"""The choice of fields, and how several become one observation with one phase centre."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcal.data.correlations import Correlations, stokes_i
from jaxcal.data.grid import Direction, Grid, direction_cosines, tangent_axes
from jaxcal.data.observation import SPEED_OF_LIGHT, Observation
from jaxcal.data.pointings import Pointings
from jaxcal.errors import InputError
from jaxcal.io.visibilities.parts import Part
from jaxcal.io.visibilities.visibility_file import Field, VisibilityFile

_SAME_DIRECTION = 1e-10  # radians: the rounding of a FITS header, and a fiftieth of a milliarcsecond
# These three are in half-power widths of the primary beam.
_SAME_POINTING = 2e-3  # an offset that changes a flux at the half-power point by 0.6%
_OVERLAP = 1.2  # mosaics are spaced by 0.5 to 0.9, and calibrators lie much further off
_OVERLAP_IF_NAMED = 3.0
_FARTHEST_IF_NAMED = np.radians(10)  # stands in for that where the dishes' size is unknown
_LISTED = 12


def choose_fields(file: VisibilityFile, observed: Sequence[int], wanted: str | None) -> list[int]:
    """The numbers of the fields that a list such as "3C286,2,5~9" names; of all that have data, for None."""
    if wanted is None:
        chosen = list(observed)
    else:
        chosen = sorted({number for item in _items([file], wanted) for number in _matches(file, observed, item)})
    if not chosen:
        raise InputError(f"{file.path} has no data for the field {wanted!r}; choose from {_listing(file, observed)}")
    for field in (file.fields[number] for number in chosen):
        if field.problem or not np.isfinite(field.centre).all():
            if wanted is None and len(chosen) > 1:
                raise InputError(f"{file.path} has several fields ({_listing(file, chosen)}); choose with --field")
            problem = field.problem or "has no finite phase centre"
            raise InputError(
                f"the field {field.name!r} of {file.path} {problem}; rephase the data to a fixed J2000 "
                "direction first, with CASA's phaseshift or AIPS's UVFIX"
            )
    return chosen


def require_named(parts: Sequence[Part], wanted: str | None) -> None:
    """Refuse a list of fields with an item that none of the files has."""
    for item in _items([part.file for part in parts], wanted) if wanted else ():
        if not any(_matches(part.file, part.fields, item) for part in parts):
            file = parts[0].file
            observed = parts[0].index.fields
            raise InputError(f"{file.path} has no data for the field {item!r}; choose from {_listing(file, observed)}")


def require_overlap(
    parts: Sequence[Part], wanted: str | None, beam_width: float, bridges: Sequence[Direction] = ()
) -> None:
    """Refuse fields whose beams do not join up, by themselves or through the pointings in `bridges`.

    `beam_width` is the full width at half power in radians; 0 is unknown.
    """
    fields = _fields(parts)
    is_one_name = wanted is not None and all(field.name.casefold() == wanted.strip().casefold() for field in fields)
    if wanted is None or is_one_name:
        farthest = _OVERLAP * beam_width or _SAME_DIRECTION
    else:
        farthest = _OVERLAP_IF_NAMED * beam_width or _FARTHEST_IF_NAMED
    groups = _groups([*(field.aim for field in fields), *bridges], farthest)[: len(fields)]
    if not np.ptp(groups):
        return
    reason = "whose beams do not all overlap" if beam_width else "and no dish diameter to tell whether they overlap"
    for part, own in zip(parts, np.split(groups, np.cumsum([len(part.fields) for part in parts])), strict=False):
        if np.ptp(own):
            named = f" named {wanted!r}" * is_one_name
            raise InputError(
                f"{part.file.path} has several fields{named} ({_listing(part.file, part.fields)}) {reason}; "
                "choose one, or those of a mosaic, by number with --field"
            )
    names = " and ".join(str(part.file.path) for part in parts)
    raise InputError(f"{names} have different phase centres, {reason}; solve each alone, or choose with --field")


@dataclass(frozen=True, eq=False)
class Phasing:
    """The phase centres that the files store, and the one to which their data are shifted.

    Attributes:
        stored: The distinct phase centres.
        index: Which of them each time has.
        pointings: None if the dishes point at `centre` throughout.
    """

    centre: Direction
    stored: list[Direction]
    index: Int[np.ndarray, " time"]
    pointings: Pointings | None

    @staticmethod
    def of(parts: Sequence[Part], time: Float[np.ndarray, " time"], beam_width: float) -> "Phasing":
        """For parts whose runs lie on `time`. `beam_width` is as in `require_overlap`."""
        fields = _fields(parts)
        tolerance = _SAME_POINTING * beam_width or _SAME_DIRECTION
        by_centre = _groups([field.centre for field in fields], _SAME_DIRECTION)
        by_aim = _groups([field.aim for field in fields], tolerance)
        of_time = _field_of_each_time(parts, time, by_centre * len(fields) + by_aim)
        stored = [fields[first].centre for first in np.unique(by_centre, return_index=True)[1]]
        centre = _middle([field.aim for field in fields]) if by_centre.any() and by_aim.any() else stored[0]

        used, index = np.unique(by_aim[of_time], return_inverse=True)
        leaders = [fields[first] for first in np.unique(by_aim, return_index=True)[1][used]]
        pointings = None
        if len(leaders) > 1 or _groups([centre, leaders[0].aim], tolerance).any():
            names = tuple(field.name for field in leaders)
            pointings = Pointings(names, np.array([field.aim for field in leaders]), index)
        return Phasing(centre, stored, by_centre[of_time], pointings)

    @property
    def shifts(self) -> bool:
        """Whether the data differ from those that are stored."""
        return len(self.stored) > 1

    def shifted(self, block: Observation, start: int) -> Observation:
        """The stored data of the times from `start`, with their phases and UVW about `centre`."""
        if not self.shifts:
            return block
        block = replace(block, uvw=block.uvw @ self._rotations(block, start))
        factor = self.factor(block, start)
        held = block.correlations
        if held is None:
            return replace(block, vis=block.vis * factor)
        correlations = Correlations((held.vis * factor[..., None]).astype(held.vis.dtype), held.weight)
        return replace(block, vis=stokes_i(correlations.vis, held.weight)[0], correlations=correlations)

    def factor(self, block: Observation, start: int) -> Complex[np.ndarray, "time baseline channel"]:
        """What `shifted` multiplied the visibilities of `block` by: exp(2πi (stored w − w))."""
        change = self._rotations(block, start)[:, 2] - [0, 0, 1]
        delay = np.nan_to_num(np.einsum("tbx,tx->tb", block.uvw, change)) / SPEED_OF_LIGHT
        return np.exp(2j * np.pi * delay[..., None] * block.layout.frequency)

    def _rotations(self, block: Observation, start: int) -> Float[np.ndarray, "time 3 3"]:
        """A row of stored UVW times this is the UVW about `centre`."""
        each = np.array([tangent_axes(own) @ tangent_axes(self.centre).T for own in self.stored])
        return each[self.index[start : start + len(block.layout.time)]]


def _items(files: Sequence[VisibilityFile], wanted: str) -> list[str]:
    """A name may itself hold a comma."""
    names = {field.name.casefold() for file in files for field in file.fields.values()}
    return [wanted.strip()] if wanted.strip().casefold() in names else [item.strip() for item in wanted.split(",")]


def _matches(file: VisibilityFile, observed: Sequence[int], item: str) -> list[int]:
    """The fields of a number; or else of a name, in any case; or else of a range of numbers."""
    if re.fullmatch(r"[0-9]{1,9}", item) and int(item) in observed:
        return [int(item)]
    for spelling in (str, str.casefold):
        if named := [number for number in observed if spelling(file.fields[number].name) == spelling(item)]:
            return named
    # Only ~ makes a range, since 0408-65 is the name of a source.
    if ends := re.fullmatch(r"([0-9]{0,9})\s*~\s*([0-9]{0,9})", item):
        return [number for number in observed if int(ends[1] or 0) <= number <= int(ends[2] or number)]
    return []


def _listing(file: VisibilityFile, numbers: Sequence[int]) -> str:
    listing = ", ".join(f"{number} {file.fields[number].name!r}" for number in numbers[:_LISTED])
    return listing + ", ..." * (len(numbers) > _LISTED)


def _fields(parts: Sequence[Part]) -> list[Field]:
    return [part.file.fields[number] for part in parts for number in part.fields]


def _groups(directions: Sequence[Direction], farthest: float) -> Int[np.ndarray, " direction"]:
    """Labels from 0, in order, that are equal for directions joined by steps of at most `farthest` radians."""
    if len(directions) == 1:
        return np.zeros(1, int)
    from scipy.sparse.csgraph import connected_components  # slow to import
    from scipy.spatial import KDTree

    tree = KDTree([tangent_axes(direction)[2] for direction in directions])
    links = tree.sparse_distance_matrix(tree, farthest, output_type="coo_matrix")
    links.data[:] = 1  # a distance of 0 is a link too
    return connected_components(links, directed=False)[1].astype(int)


def _middle(directions: Sequence[Direction]) -> Direction:
    """The middle of the smallest box, with north up, that holds the directions."""
    ra, dec = np.transpose(directions)
    centre = directions[0]
    for _ in range(3):
        offsets = direction_cosines(ra, dec, centre)[:, :2]
        l, m = (offsets.min(axis=0) + offsets.max(axis=0)) / 2
        cell = 0.5
        own = Grid((1, 1), cell, centre).radec(m / cell, -l / cell)
        centre = float(own[0]), float(own[1])
    return centre


def _field_of_each_time(
    parts: Sequence[Part], time: Float[np.ndarray, " time"], label: Int[np.ndarray, " field"]
) -> Int[np.ndarray, " time"]:
    """Places in `_fields`. Fields may share a time only if they share their `label`."""
    firsts = np.cumsum([0, *(len(part.fields) for part in parts)])
    own = [first + np.searchsorted(part.fields, part.runs["field"]) for first, part in zip(firsts, parts, strict=False)]
    field = np.concatenate(own)
    slot = np.searchsorted(time, np.concatenate([part.runs["time"] for part in parts]))
    of_time = np.zeros(len(time), int)
    of_time[slot] = field
    for run in np.flatnonzero(label[field] != label[of_time[slot]])[:1]:
        one, other = (_fields(parts)[place].name for place in (field[run], of_time[slot[run]]))
        raise InputError(
            f"the fields {one!r} and {other!r} have different phase centres or pointings at the same time, "
            "which one set of gains cannot describe; solve each alone, with --field"
        )
    return of_time
