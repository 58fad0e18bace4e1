"""Draw the README's picture: the demo's field, with one gain for each antenna and with screens."""

from pathlib import Path

from matplotlib.figure import Figure

import jaxcal
from jaxcal.cli.commands import DEMO
from jaxcal.simulate import simulate

simulation = simulate(**DEMO)
figure = Figure(figsize=(10.6, 5), layout="constrained")
for axes, (title, support) in zip(figure.subplots(1, 2), [("One gain per antenna", 1), ("jaxcal", None)], strict=True):
    result = jaxcal.solve(simulation.observation, simulation.known, support=support)
    shown = axes.imshow(1e3 * result.image, origin="lower", cmap="inferno", vmin=-0.5, vmax=3)
    axes.set(title=f"{title}: residual rms {1e6 * result.residual.std():.0f} µJy/beam", xticks=[], yticks=[])
figure.colorbar(shown, ax=figure.axes, label="mJy/beam")
figure.savefig(Path(__file__).parents[1] / "docs" / "before-after.png", dpi=80)
