"""A gain as a product of terms. Each term is one file, and `TERMS` lists them, the simplest first."""

from jaxcal.model.gains.bandpass import bandpass
from jaxcal.model.gains.delay import delay
from jaxcal.model.gains.feeds import feeds
from jaxcal.model.gains.gain import gain
from jaxcal.model.gains.leakage import leakage
from jaxcal.model.gains.screen import screen
from jaxcal.model.gains.sources import sources
from jaxcal.model.gains.term import Term

TERMS: dict[str, Term] = {term.__name__: term for term in (gain, feeds, delay, bandpass, leakage, screen, sources)}
