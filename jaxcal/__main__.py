"""`python -m jaxcal`."""

from jaxcal.cli import run

run()
