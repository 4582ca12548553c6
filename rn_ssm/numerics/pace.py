"""An early warning of work that will take very long."""

import time as clock
import warnings
from collections.abc import Callable

from rn_ssm.errors import FilterWarning

SLOW_SECONDS = 600

_SPELL_SECONDS = 2.0
STEP_OR_MOMENTS = (
    "Add a line such as 'step 0.1' to the model if it has none, or filter with 'lna' or 'gpf': "
    "their cost does not grow with counts."
)
_REMEDY = f"Use fewer paths or particles. {STEP_OR_MOMENTS}"
# One slow spell may be compilation.
_SPELLS_TO_WARN = 2


def pace(work: str, remedy: str = _REMEDY) -> Callable[[float], None]:
    """A function to call with the share done. It warns once if the rest will take very long.

    Args:
        work: The subject of the warning, such as "This filter".
        remedy: Its last sentence.
    """
    since = clock.perf_counter()
    done_then = 0.0
    slow_spells = 0

    def watch(done: float) -> None:
        nonlocal since, done_then, slow_spells
        elapsed = clock.perf_counter() - since
        if slow_spells == _SPELLS_TO_WARN or elapsed < _SPELL_SECONDS:
            return
        left = elapsed * (1 - done) / max(done - done_then, 1e-300)
        since += elapsed
        done_then = done
        slow_spells = slow_spells + 1 if left > SLOW_SECONDS else 0
        if slow_spells == _SPELLS_TO_WARN:
            message = f"{work} will take about {left / 3600:.2g} hours at the present pace."
            warnings.warn(f"{message} {remedy}", FilterWarning, stacklevel=2)

    return watch
