"""A gain as a product of terms. Each term is one file, and `TERMS` lists them, the simplest first."""

from jaxcal.gains.bandpass import bandpass
from jaxcal.gains.delay import delay
from jaxcal.gains.feeds import feeds
from jaxcal.gains.gain import gain
from jaxcal.gains.leakage import leakage
from jaxcal.gains.screen import screen
from jaxcal.gains.sources import sources
from jaxcal.gains.term import Term

TERMS: dict[str, Term] = {term.__name__: term for term in (gain, feeds, delay, bandpass, leakage, screen, sources)}
