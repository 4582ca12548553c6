"""The `particles` library, which is optional: it pins a numpy that Python 3.13 does not have.

Without it, our classes still exist, so that `help` and `import *` work. Making one raises.
"""

import re
from importlib import metadata
from typing import Any, NoReturn

_INSTALL = 'pip install --no-deps "particles>=0.4"'
_OLDEST = (0, 4)


def _problem() -> str | None:
    """Why the library cannot be used, if it cannot."""
    try:
        # Its own __version__ says 0.3alpha in release 0.4.
        version = metadata.version("particles")
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST:
            return f"This needs particles 0.4 or later, but {version} is installed. Run: {_INSTALL}"
        import particles  # noqa: F401
    except ImportError:
        return f"This needs the particles library. Add it with: {_INSTALL}"
    return None


_PROBLEM = _problem()


def require_particles() -> None:
    """Raise an ImportError that has the command to run, unless the library can be used."""
    if _PROBLEM:
        raise ImportError(_PROBLEM, name="particles")


class _Missing:
    def __new__(cls, *arguments: Any, **options: Any) -> NoReturn:
        raise ImportError(_PROBLEM, name="particles")


FeynmanKac: Any = _Missing
ProbDist: Any = _Missing
StateSpaceModel: Any = _Missing
if _PROBLEM is None:
    from particles import core, distributions, state_space_models

    FeynmanKac = core.FeynmanKac
    ProbDist = distributions.ProbDist
    StateSpaceModel = state_space_models.StateSpaceModel
