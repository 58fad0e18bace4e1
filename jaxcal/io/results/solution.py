"""A whole `Result` in one HDF5 file. docs/outputs.md gives the layout."""

import json
import math
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxcal.data.catalogue import Catalogue
from jaxcal.data.chain import Chain, GainPrior, GainTerm, Shapes
from jaxcal.data.coupling import Coupling
from jaxcal.data.diagnostics import Diagnostics
from jaxcal.data.diffuse import Diffuse
from jaxcal.data.grid import Grid
from jaxcal.data.mosaic import BeamMaps, Mosaic
from jaxcal.data.pointings import Pointings
from jaxcal.data.result import Beam, Polarised, Result, Status
from jaxcal.data.screens import Screens
from jaxcal.data.sky import Sky, Sources, with_checksums
from jaxcal.data.smearing import Smearing
from jaxcal.errors import InputError
from jaxcal.imaging.restoring import equals_drawing
from jaxcal.io.hdf5 import creating
from jaxcal.io.text import read_bytes

FORMAT = "jaxcal solution"
VERSION = 3
_CHUNK_BYTES = 2**19

# Spelled out, so that a change to a data type cannot change the format unnoticed.
_IMAGES = ("model", "residual", "image", "primary_beam")
_SKY = ("image", "spectral_index")
_SOURCES: tuple[str, ...] = ("ra", "dec", "flux", "shape", "spectrum", "logarithmic", "reference_frequency")
_SOURCES += ("polarisation", "rotation_measure", "absolute_shape")
_SCREENS = ("coefficients", "intervals", "solved")
# These are stored field by field, under these names. A field that a file lacks takes its default.
_TYPES: dict[str, Any] = {
    "sources": Sources,
    "diffuse": Diffuse,
    "grid": Grid,
    "chain": Chain,
    "term": GainTerm,
    "prior": GainPrior,
    "coupling": Coupling,
    "shapes": Shapes,
    "mosaic": Mosaic,
    "smearing": Smearing,
    "beam_maps": BeamMaps,
    "pointings": Pointings,
    "catalogue": Catalogue,
    "diagnostics": Diagnostics,
}


def to_json(value: Any) -> str:
    """JSON, with NumPy values as Python ones and any other object as its text."""
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def write_solution(path: Path, result: Result) -> None:
    """Store `result` exactly."""
    sky = result.sky
    screens = result.screens
    record = {
        "status": result.status,
        "beam": result.beam,
        "stages": len(result.objective),
        "settings": result.settings,
        "seconds": result.seconds,
        "frequency": sky.frequency,
        "sky_grid": None if sky.grid is None else asdict(sky.grid),
        "source_names": None if sky.sources is None else sky.sources.names,
        "screen_grid": asdict(screens.grid),
        "antenna_names": screens.antenna_names,
        "period": screens.period,
        "band": screens.band,
    }
    arrays = {f"objective/{stage}": values for stage, values in enumerate(result.objective)}
    for group, owner, names in [
        ("images", result, _IMAGES),
        ("sky", sky, _SKY),
        ("sources", sky.sources, _SOURCES),
        ("screens", screens, _SCREENS),
        ("polarised", result.polarised, Polarised._fields),
    ]:
        arrays |= {f"{group}/{name}": getattr(owner, name) for name in names if owner is not None}
    parts = {
        "components": sky.components,
        "diffuse": sky.diffuse,
        "sky_checksums": sky.checksums,
        "chain": screens.chain,
        "mosaic": screens.mosaic,
        "smearing": screens.smearing,
        "catalogue": result.catalogue,
        "diagnostics": result.diagnostics,
    }
    record |= {name: _pack(part, name, arrays) for name, part in parts.items()}
    with creating(path) as file:
        file.attrs.update(format=FORMAT, version=VERSION)
        file["record"] = to_json(record)
        for name, values in arrays.items():
            if values is not None:
                chunks = _chunks(data := np.asarray(values))
                file.create_dataset(name, data=data, chunks=chunks, fletcher32=chunks is not None)


def read_solution(path: Path) -> Result:
    """The result that `write_solution` stored, in this release or an earlier one."""
    if read_bytes(path, 4) != b"\x89HDF":
        raise InputError(f"{path} is not a jaxcal solution; give the output folder of a solve")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is another kind of HDF5 file; give the output folder of a solve")
            if (version := file.attrs["version"]) > VERSION:
                raise InputError(f"{path} has format version {version}, newer than {VERSION}; upgrade jaxcal")
            return _read(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{path} is truncated or damaged; copy it again, or repeat the solve") from None


def _read(file: h5py.File) -> Result:
    def arrays(group: str, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: file[group][name][()] for name in names if f"{group}/{name}" in file}

    def part(name: str) -> Any:
        return _unpack(record.get(name), file)

    record = json.loads(file["record"][()])
    names = record["source_names"]
    sky = Sky(
        grid=record["sky_grid"] and Grid(**record["sky_grid"]),
        frequency=record["frequency"],
        sources=None if names is None else Sources(tuple(names), **arrays("sources", _SOURCES)),
        components=part("components"),
        diffuse=part("diffuse"),
        checksums=part("sky_checksums"),
        **arrays("sky", _SKY),
    )
    if "sky_checksums" not in record and sky.components and equals_drawing(sky):  # version 2 kept none
        sky = with_checksums(sky)
    return Result(
        sky=sky,
        screens=Screens(
            antenna_names=tuple(record["antenna_names"]),
            grid=Grid(**record["screen_grid"]),
            period=record["period"],
            band=tuple(record["band"]),
            chain=part("chain"),
            mosaic=part("mosaic"),
            smearing=part("smearing"),
            **arrays("screens", _SCREENS),
        ),
        beam=Beam(*record["beam"]),
        status=Status(record["status"]),
        objective=tuple(file[f"objective/{stage}"][()] for stage in range(record["stages"])),
        settings=record["settings"],
        seconds=record["seconds"],
        diagnostics=part("diagnostics"),
        catalogue=part("catalogue"),
        polarised=Polarised(**arrays("polarised", Polarised._fields)) if "polarised" in file else None,
        **arrays("images", _IMAGES),
    )


def _chunks(values: np.ndarray) -> tuple[int, ...] | None:
    """Runs of whole rows, which are quicker to write than the small tiles that h5py would choose."""
    if not values.size:
        return None
    shape = []
    room = _CHUNK_BYTES // values.itemsize
    for length in reversed(values.shape):
        shape.append(math.ceil(length / math.ceil(length / room)))
        room = max(room // length, 1)
    return tuple(reversed(shape))


def _pack(value: Any, path: str, arrays: dict[str, Any]) -> Any:
    """`value` for the JSON record. Each array in it moves to `arrays`, and leaves its path behind."""
    if is_dataclass(value):
        kind = {known: name for name, known in _TYPES.items()}[type(value)]
        own = {spec.name: _pack(getattr(value, spec.name), f"{path}/{spec.name}", arrays) for spec in fields(value)}
        return {"type": kind, "fields": own}
    if isinstance(value, tuple | list):
        return [_pack(item, f"{path}/{number}", arrays) for number, item in enumerate(value)]
    if isinstance(value, dict):
        return {"mapping": value}
    if getattr(value, "ndim", 0):
        arrays[path] = value
        return {"array": path}
    return value


def _unpack(value: Any, file: h5py.File) -> Any:
    match value:
        case {"type": name, "fields": stored}:
            known = stored.keys() & {spec.name for spec in fields(_TYPES[name])}
            return _TYPES[name](**{field: _unpack(stored[field], file) for field in known})
        case list():
            return tuple(_unpack(item, file) for item in value)
        case {"mapping": mapping}:
            return mapping
        case {"array": path}:
            return file[path][()]
    return value
