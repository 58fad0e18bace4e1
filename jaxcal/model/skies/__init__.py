"""The sky as a sum of blocks. Each is one file, and `BLOCKS` lists them; a source goes to the last that takes it."""

from jaxcal.model.skies.block import Block
from jaxcal.model.skies.gaussians import Gaussians
from jaxcal.model.skies.points import Points

BLOCKS: tuple[Block, ...] = (Points(), Gaussians())
