"""The exact filter's tuning constants."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Costs are in multiplications. tests/differential checks the accuracy that these give."""

    # --- Uniformisation
    # Λ starts this far above the fastest state, and goes this far above one that is faster still.
    rate_margin: float = 1.25
    raised_rate_margin: float = 1.4
    # A substep takes this many jumps, or all that are left if they are not many more.
    jumps_per_substep: int = 400
    jumps_in_last_substep: int = 520
    # The cost of setting up a substep, and of setting up dense matrices, in multiplications.
    substep_cost: int = 100_000
    dense_setup_cost: int = 20_000_000
    # The room for a set is a multiple of its size, plus some more, and grows by a factor.
    room_per_state: int = 4
    extra_room: int = 1000
    room_growth: int = 6
    # From this room on, simulated paths judge whether the interval is hopeless.
    large_room: int = 100_000

    # --- Dense matrices
    # A dense set grows by a factor, and by some states more.
    dense_growth: float = 1.33
    dense_extra: int = 20
    # Spans below 2⁶ base steps are cheaper by the sparse series.
    lowest_power: int = 6
    # The cost of one call to scipy, in multiplications.
    call_cost: int = 10_000

    # --- Rates that vary in time
    # The error that one step may make in the masses, summed over the states.
    step_tolerance: float = 1e-6
    # The next step is this share of the ideal one, within these factors of the last.
    safety: float = 0.8
    most_shrinking: float = 0.2
    most_growth: float = 3.0
    # The relative error in each reaction's integrated rate, and the most steps to take for that.
    rate_tolerance: float = 1e-5
    most_panels: int = 64
    # The states at which those rates are tried.
    sampled_states: int = 32
    # A segment in which a state would jump this often is stiff.
    stiff_jumps: float = 1e6
    # Once this share of the budget is spent, the pace so far predicts the whole cost.
    share_to_judge_pace: float = 0.05

    # --- Dropped mass
    # A cell's log-likelihood is about ½ below its peak at the true state. Twice that is allowed.
    allowance_per_cell: float = 1.0
    # The share of the surprise that a network that forgets carries to the next row.
    memory: float = 0.95
    # The coarse masses are scaled up by at most this much after a row.
    most_coarse_scaling: float = 1000.0
    # In nats. A band's least entry is 1e-200 of its largest, well above the deepest cut-off.
    band_width: float = 460.0
    most_bands: int = 12
    # Larger sets cannot afford several bands, and take all that a double holds as one.
    most_banded_states: int = 5000
    # A set that the process cannot leave is listed if it is no larger.
    most_reachable_states: int = 256

    # --- A stationary start
    # The resolvent's s is this share of the slowest reaction's rate.
    slowness: float = 1e-12
    # One resolvent leaves at most about this share of what is transient.
    residue: float = 1e-8
    # The masses have not settled if the last resolvent moves more than this.
    unsettled: float = 1e-6
    # The set grows beyond any state from which so many cut-offs escape, by a factor and more.
    escape: float = 100.0
    stationary_growth: float = 1.5
    stationary_extra: int = 100
    # A set of this size may be growing because there is no stationary distribution.
    suspicious_size: int = 3000


TUNING = Tuning()
