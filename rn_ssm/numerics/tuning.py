"""The ODE solvers' tuning constants."""

from typing import NamedTuple


class StepControl(NamedTuple):
    """The factors and the test for stiffness follow Hairer, Nørsett and Wanner's DOPRI5."""

    # With no step size known, it first tries this many steps to a segment.
    first_steps: int = 100
    # The next step is this share of the ideal one, within these factors of the last.
    safety: float = 0.9
    least_factor: float = 0.2
    most_factor: float = 5.0
    # A step that would leave less than a hundredth of itself is stretched to the end.
    stretch: float = 1.01
    # While the squared error is in this range, the next step need not wait for a power of it.
    comfortable: tuple[float, ...] = (0.1, 0.5)
    # The absolute tolerance of the unknowns that must keep their relative accuracy when tiny.
    floor: float = 1e-100
    # Beyond this, h·λ is outside the method's region of stability.
    stability_limit: float = 3.25
    # The equations are stiff after so many steps at that limit, unless so many calm ones part them.
    stiff_steps: int = 15
    calm_steps: int = 6
    # An implicit solver, which is called through Python, costs about this many of our steps.
    implicit_cost: int = 2000
    implicit_cost_per_unknown: int = 10
    # LSODA's `floor`.
    implicit_floor: float = 1e-40
    # Its budget, which is counted in calls of the right-hand side.
    implicit_steps: int = 100_000
    calls_per_step: int = 2
    steps_per_jacobian: int = 20


CONTROL = StepControl()
