"""A solver's state between cycles, in HDF5. Version 1 is of earlier releases, and can only give a start."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxcal.errors import InputError
from jaxcal.io.atomic import replacing
from jaxcal.io.hdf5 import creating
from jaxcal.runtime.fingerprints import agree

FORMAT = "jaxcal checkpoint"
VERSION = 2
_AFRESH = "delete it, or start afresh with --overwrite"


@dataclass(frozen=True)
class CheckpointFile:
    """A solve's checkpoints. Unless it is to `resume`, what the file holds is ignored."""

    path: Path
    resume: bool

    def read(self, identity: dict[str, Any]) -> dict[str, np.ndarray] | None:
        return read_checkpoint(self.path, identity) if self.resume and self.path.exists() else None

    def identity(self) -> dict[str, Any] | None:
        """That of the solve which is resumed."""
        if not (self.resume and self.path.exists()):
            return None
        with _opened(self.path) as file:
            return json.loads(file.attrs["identity"])

    def write(self, identity: dict[str, Any], state: dict[str, np.ndarray], version: int) -> None:
        write_checkpoint(self.path, identity, state, version)


def write_checkpoint(path: Path, identity: dict[str, Any], state: dict[str, np.ndarray], version: int) -> None:
    """Replace the file in one step. `identity` names the data and the settings that the state belongs to."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch, creating(scratch) as file:
            file.attrs.update(format=FORMAT, version=version, identity=json.dumps(identity))
            for name, values in state.items():
                file.create_dataset(name, data=values, compression=1 if np.size(values) > 4096 else None)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; the last checkpoint is intact, so free space and --resume"
        ) from error


def read_checkpoint(path: Path, identity: dict[str, Any]) -> dict[str, np.ndarray]:
    """The state, if the file was written for this `identity`.

    That of version 1 is made in another way, so it is not checked here, and is among the arrays as "identity".
    """
    with _opened(path) as file:
        stored = {"mask": None} | json.loads(file.attrs["identity"])  # the first solves could have none
        state = {name: file[name][()] for name in file}
        if file.attrs["version"] == 1:
            return state | {"identity": np.asarray(file.attrs["identity"])}
    require_same(str(path), stored, identity)
    return state


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is not a jaxcal checkpoint; {_AFRESH}")
            if file.attrs["version"] > VERSION:
                raise InputError(f"{path} has format version {file.attrs['version']}; upgrade jaxcal to resume it")
            yield file
    except (OSError, KeyError):
        raise InputError(f"{path} is damaged or not a checkpoint; {_AFRESH}") from None


def require_same(checkpoint: str, stored: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse the checkpoint of this name, unless all that it has `stored` of its identity still holds."""
    differing = [name for name, value in stored.items() if not agree(value, identity.get(name))]
    if differing:
        raise InputError(
            f"{checkpoint} is from a solve with other {', '.join(differing)}; resume with the same, {_AFRESH}"
        )
