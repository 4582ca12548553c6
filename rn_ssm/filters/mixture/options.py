"""Checks the mixture filter's options, and turns them into a resolution."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from rn_ssm.errors import InputError, suggest
from rn_ssm.filters.mixture.propagator import MAX_COMPONENTS
from rn_ssm.filters.mixture.species import noisy_species
from rn_ssm.filters.mixture.system import MAX_AXES, Resolution, Roles
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.model.network import Network

# The kernels are straight-line code, whose size grows as the cube of this.
MAX_VARIABLES = 30
# A step holds the components from before and after a regrouping together.
_MOST_CELLS = MAX_COMPONENTS // 2


def resolution_of(roles: Roles, cells: int | None, axes: Any, step: Any) -> Resolution:
    """More cells than the default also shorten the step, so that the error goes on falling."""
    if axes is not None and (isinstance(axes, bool) or axes not in range(1, MAX_AXES + 1)):
        raise InputError(f"The axes of 'mixture' must be 1 or 2, not {axes!r}.")
    is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
    if step is not None and not (is_number and 0 < step < math.inf):
        raise InputError(f"The step of 'mixture' must be a length of time above 0, not {step!r}.")
    single = cells or TUNING.cells
    paired = cells or TUNING.paired_cells
    needed = single**MAX_AXES if axes == MAX_AXES else single
    if needed > _MOST_CELLS:
        raise InputError(
            f"'mixture' takes at most {_MOST_CELLS:,} cells in all, not {needed:,}. Use fewer, or "
            "one axis, or else 'exact' or 'bootstrap'."
        )
    refinement = min(TUNING.cells / single, 1.0)
    is_sparing = len(roles.gridded) > MAX_AXES and not len(roles.discrete)
    return Resolution(
        cells=float(single),
        paired_cells=float(min(paired, math.isqrt(_MOST_CELLS))),
        axes=int(axes or 0),
        step=float(step or 0),
        stride=(TUNING.blurring_stride if is_sparing else TUNING.stride) * refinement,
        tolerance=TUNING.one_cell_tolerance if cells == 1 else TUNING.tolerance * refinement**2,
    )


def checked_species(network: Network, discrete: Any) -> list[str] | None:
    """The species that the option `discrete` names."""
    if discrete is None:
        return None
    names = [discrete] if isinstance(discrete, str) else discrete
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise InputError(f"`discrete` must be a list of species' names, not {discrete!r}.")
    for name in names:
        if name not in network.species:
            hint = suggest(name, network.species)
            raise InputError(f"`discrete` has {name!r}, which is not a species.{hint}")
        if network.species.index(name) in noisy_species(network):
            raise InputError(f"{name!r} cannot be discrete under GammaNoise without a `step`.")
    return [name for name in network.species if name in names]


def check_size(network: Network) -> None:
    if len(network.variables) > MAX_VARIABLES:
        raise InputError(
            f"'mixture' takes at most {MAX_VARIABLES} species, not {len(network.variables)}. Use "
            "'gpf' or 'bootstrap'."
        )
