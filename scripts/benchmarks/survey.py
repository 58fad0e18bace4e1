"""One simulated survey field for every pipeline, with some rows hidden from all of them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from casacore import tables

import jaxcal
from benchmarks.common import Usage, execute
from jaxcal import metrics
from jaxcal.imaging.restoring import render
from jaxcal.io.source_list import write_source_list
from jaxcal.simulate import Simulation, simulate

ROUNDS = 3  # of imaging and calibration, for each peer
_HIDDEN = 0.1  # of the rows
_TRACE = 1e-9  # of a hidden row's weight: the peers predict no flagged row, so it must stay unflagged for them
_TOY = {"antennas": 24, "times": 8, "channels": 4, "size": 192, "scale": 2.4e-5, "bright": 5, "faint": 15}
_HANDS = [0, -1]


@dataclass(frozen=True)
class Survey:
    """A pipeline works in a folder of its own. It leaves its model of every row in the column PREDICTED."""

    simulation: Simulation
    hidden: np.ndarray

    @staticmethod
    def make(seed: int, quick: bool) -> "Survey":
        simulation = simulate(preset="survey", flagged=0.0, seed=seed, **(_TOY if quick else {}))
        times, baselines, _ = simulation.observation.vis.shape
        return Survey(simulation, np.random.default_rng(seed).random(times * baselines) < _HIDDEN)

    @property
    def known(self) -> jaxcal.Sky:
        return self.simulation.known

    def write(self, folder: Path, *, flagged: bool = False, cross_hands: bool = False) -> None:
        """obs.ms and known.txt. Hidden rows hold 0, and are `flagged` or else have next to no weight."""
        observation, (vis, weight) = self.simulation.observation, self._rows()
        hidden = self.hidden[:, None, None]
        vis, weight = vis * ~hidden, weight * np.where(hidden, _TRACE, 1)
        if cross_hands:
            layout = replace(observation.layout, products=("XX", "XY", "YX", "YY"))
            observation = replace(observation, layout=layout, correlations=None)
            vis, weight = np.insert(vis, [1, 1], 0, axis=-1), weight.repeat(2, axis=-1)
        jaxcal.write_measurement_set(folder / "obs.ms", observation)
        write_source_list(folder / "known.txt", self.known)
        flag = np.broadcast_to(hidden & flagged, vis.shape).copy()
        put(folder, DATA=vis, WEIGHT_SPECTRUM=weight, WEIGHT=weight.mean(axis=1), FLAG=flag)

    def image(self, folder: Path, *flags: str) -> Usage:
        """Wide-band multiscale WSClean on the column IMAGING."""
        grid, bands = self.known.grid, min(len(self.simulation.observation.layout.frequency), 4)
        command = (
            f"wsclean -size {grid.shape[1]} {grid.shape[0]} -scale {np.degrees(grid.cell)}deg -data-column IMAGING "
            f"-use-wgridder -no-small-inversion -weight briggs 0 -channels-out {bands} -join-channels "
            "-fit-spectral-pol 2 -multiscale -niter 100000 -mgain 0.8 -auto-mask 4 -auto-threshold 0.5"
        )
        return execute([*command.split(), *flags, "obs.ms"], folder, OPENBLAS_NUM_THREADS="1")

    def with_known(self, path: Path) -> np.ndarray:
        """A peer's model of the sky without the known sources, with those put back as they were listed."""
        return jaxcal.read_sky(path).image + render(self.known)

    def score(self, model: np.ndarray) -> metrics.Score:
        return metrics.score(model, self.simulation.apparent, self.known)

    def hidden_chi2(self, folder: Path) -> float:
        """The prediction's mean squared error on the hidden rows, in units of the noise."""
        vis, weight = (part[self.hidden] for part in self._rows())
        return float(np.mean(weight * np.abs(get(folder, "PREDICTED")[self.hidden][..., _HANDS] - vis) ** 2))

    def _rows(self) -> list[np.ndarray]:
        """Visibilities and weights, as (row, channel, hand)."""
        return [part.reshape(-1, *part.shape[2:]) for part in self.simulation.observation.by_product()]


def get(folder: Path, column: str) -> np.ndarray:
    with tables.table(str(folder / "obs.ms"), ack=False) as table:
        return table.getcol(column)


def put(folder: Path, **columns: np.ndarray) -> None:
    """A column that the set lacks is made as a complex one."""
    with tables.table(str(folder / "obs.ms"), readonly=False, ack=False) as table:
        for name, values in columns.items():
            if name not in table.colnames():
                table.addcols(tables.makearrcoldesc(name, 0j, shape=values.shape[1:], valuetype="complex"))
            table.putcol(name, values)
