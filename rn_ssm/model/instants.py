"""When two times are the same instant, as 0.3 and 3 × 0.1 are."""

from rn_ssm.arrays import Numeric

# Sums of small steps are off by dozens of units in the last place. On a large clock that many
# would be a real stretch of time, so there only a few are allowed.
SMALL_CLOCK_SHARE = 1e-14
LARGE_CLOCK_SHARE = 4.5e-16
LARGE_CLOCK_EXTRA = 1e-12
# The time of an event that does not happen.
NEVER = 1e300


def slack(time: Numeric) -> Numeric:
    """How far rounding may have moved a time."""
    size = abs(time)
    small = SMALL_CLOCK_SHARE * size
    large = LARGE_CLOCK_SHARE * size + LARGE_CLOCK_EXTRA
    # The smaller of the two, for numbers as well as arrays.
    return small * (small <= large) + large * (small > large)


def earliest(time: Numeric) -> Numeric:
    """The first time that counts as this instant."""
    return time - slack(time)
