"""An early warning of work that will take very long."""

import time as clock
import warnings
from collections.abc import Callable

from rn_ssm.errors import FilterWarning

SLOW_SECONDS = 600

_SPELL_SECONDS = 2.0


def pace(work: str) -> Callable[[float], None]:
    """A function to call with the share done. It warns once if the rest will take very long.

    That takes two slow spells in a row, since one may be compilation.
    """
    since, done_then, slow_spells = clock.perf_counter(), 0.0, 0

    def watch(done: float) -> None:
        nonlocal since, done_then, slow_spells
        elapsed = clock.perf_counter() - since
        if slow_spells == 2 or elapsed < _SPELL_SECONDS:
            return
        left = elapsed * (1 - done) / max(done - done_then, 1e-300)
        since, done_then = since + elapsed, done
        slow_spells = slow_spells + 1 if left > SLOW_SECONDS else 0
        if slow_spells == 2:
            warnings.warn(
                f"{work} will take about {left / 3600:.2g} hours at the present pace. Use fewer "
                "paths or particles, or filter with 'lna' or 'gpf', whose cost does not grow with "
                "counts.",
                FilterWarning,
                stacklevel=2,
            )

    return watch
