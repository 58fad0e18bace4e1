"""One simulated survey field for every pipeline, with some rows hidden from all of them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

import jaxcal
from benchmarks.common import JAXCAL, Usage, execute
from jaxcal import metrics
from jaxcal.imaging.restoring import render
from jaxcal.io.skies.source_list import write_source_list
from jaxcal.simulate import Simulation, simulate

ROUNDS = 3  # of imaging and calibration, for each peer
SCORES = "SNR", "Recovered", "False peaks", "Diffuse flux", "Known flux", "Hidden χ²"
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
    def make(seed: int, quick: bool, **changes: Any) -> "Survey":
        simulation = simulate(preset="survey", flagged=0.0, seed=seed, **(_TOY if quick else {}), **changes)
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

    def solve(self, with_model: bool = True) -> list[str]:
        """jaxcal's arguments."""
        grid, polarised = self.known.grid, self.simulation.scenario.correlations == 4
        flags = f"--out=out --size={grid.shape[0]} --scale={np.degrees(grid.cell)}deg --write-model=PREDICTED"
        return ["solve", "obs.ms", *flags.split(), *["--model=known.txt"] * with_model, *["--stokes=IQUV"] * polarised]

    def run_jaxcal(self, folder: Path, with_model: bool = True) -> tuple[np.ndarray, list[Usage]]:
        """The model image, and what the solve used."""
        self.write(folder, flagged=True)
        cache = str(folder.parent / "jax")
        usage = execute([*JAXCAL, *self.solve(with_model)], folder, JAX_COMPILATION_CACHE_DIR=cache)
        return jaxcal.load(folder / "out").model, [usage]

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

    def scores(self, model: np.ndarray, folder: Path) -> list[Any]:
        """A table's cells under `SCORES`."""
        score = metrics.score(model, self.simulation.apparent, self.known)
        ratios = score.diffuse_ratio, score.known_ratio, self.hidden_chi2(folder)
        return [f"{score.snr:.1f} dB", f"{score.recovered:.0%}", score.false_peaks, *(f"{x:.2f}" for x in ratios)]

    def hidden_chi2(self, folder: Path) -> float:
        """The prediction's mean squared error on the hidden rows, in units of the noise."""
        vis, weight = (part[self.hidden] for part in self._rows())
        predicted = get(folder, "PREDICTED")[self.hidden]
        predicted = predicted if predicted.shape == vis.shape else predicted[..., _HANDS]  # DP3 needs cross-hands
        return float(np.mean(weight * np.abs(predicted - vis) ** 2))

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
