"""When a solve ends."""

from dataclasses import replace

import numpy as np
import pytest
from small import set_up_survey

import jaxcal
from jaxcal.model.skies.components import Components
from jaxcal.solver.data.dataset import Dataset
from jaxcal.solver.schedule import Solver
from jaxcal.solver.sky.update import Revision
from jaxcal.solver.start import first_state
from jaxcal.solver.state import Record


@pytest.mark.parametrize(
    ("is_large", "quiet", "sources", "significance", "is_needless"),
    [(True, True, 30, 6, True), (False, True, 30, 6, False), (True, False, 30, 6, False),
     (True, True, 35, 6, False), (True, True, 30, 10, False)],
)  # fmt: skip
def test_only_large_data_skip_the_steps_after_a_quiet_cycle_and_a_search_that_finds_little(
    is_large, quiet, sources, significance, is_needless, monkeypatch
):
    forward = set_up_survey()
    monkeypatch.setattr(Dataset, "is_large", is_large)
    record = Record(count=np.array([30.0]), quiet=quiet, structure=significance**2)
    sky = Components.of(np.ones(sources), np.arange(sources), np.zeros(sources))
    state = replace(first_state.blank(forward), sky=sky, record=record)
    solver = Solver(forward, jaxcal.Options(), sky[:0], frozenset(), None, state, 1.0, None)
    assert solver.is_needless(Revision(state, 0.0)) == is_needless
