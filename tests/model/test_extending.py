"""The manual's new gain term and new kind of source, each from its one file."""

import re
from dataclasses import replace

import numpy as np
import pytest
from forward_case import Case, dot
from places import ROOT

import jaxcal
from jaxcal.model import gains, skies
from jaxcal.model.equation import Equation
from jaxcal.model.skies.components import SIZE
from jaxcal.solver.finish import storing

PAGE = (ROOT / "docs/development.md").read_text()


def example(name):
    (code,) = [block for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE) if name in block]
    exec(code, names := {"__name__": __name__})
    return names[name]


def test_they_are_fitted_stored_and_predicted(monkeypatch, unoptimised):
    monkeypatch.setitem(gains.TERMS, "faraday", example("faraday"))
    monkeypatch.setattr(skies, "BLOCKS", (*skies.BLOCKS, example("Haloes")()))
    own = Case(Equation(2), flat=True)
    forward, data = own.forward, own.forward.data
    sizes = own.state.sky.values[:, SIZE].copy()
    sizes[0] = np.array([12, 2, 10]) * data.sketch.resolution**2
    own.state = replace(own.state, sky=own.state.sky.changed(SIZE, sizes))
    haloes = forward.place(own.state).chunks.members[2]
    assert 0 in haloes

    objective, step = own.objective(), own.direction("sky")
    above, below = (objective.value(objective.evaluate(own.moved(step, length))) for length in (1e-6, -1e-6))
    assert dot(objective.gradient(objective.evaluate(own.state)), step) == pytest.approx(
        (above - below) / 2e-6, rel=1e-5
    )

    screens = storing.screens_of(forward, own.state, own.options, np.zeros(len(data.log_frequency)), False)
    solved = replace(own.state.sky.scaled(data.unit), origin=np.full(len(own.state.sky), -1))
    sky = storing.sky_of(forward, solved, jaxcal.Sky())
    assert "faraday" in screens.terms
    assert len(sky.components) == len(solved) + len(haloes)
    vis, weight = own.observation.by_product()
    model, used = (vis - own.residual(own.state)).mean(axis=-1), (weight > 0).all(axis=-1)
    np.testing.assert_allclose(jaxcal.predict(own.observation, sky, screens, 1e-10)[used], model[used], atol=1e-6)
