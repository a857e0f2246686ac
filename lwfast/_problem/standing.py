"""The flags of a column's standing on one date, which _kernels/portfolio/prices.pxd explains."""

import numpy as np

from lwfast._kernels.portfolio.prices import FLAGS
from lwfast._lib.memory import unrepeated
from lwfast._lib.typing import Array

OUTSIDER = np.uint8(FLAGS["OUTSIDER"])
UNLISTED = np.uint8(FLAGS["UNLISTED"])
QUIET = np.uint8(FLAGS["QUIET"])
PAUSED = np.uint8(FLAGS["PAUSED"])


def has_any(standing: Array | None, flags: np.uint8) -> bool:
    return standing is not None and bool(np.bitwise_or.reduce(unrepeated(standing), None) & flags)
