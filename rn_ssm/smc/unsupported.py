"""The errors for algorithms of `particles` that a jump process or a filter cannot serve."""

import sys
from types import FrameType

_SMOOTHERS = "Use rn_ssm.smooth, or Bootstrap's own `hist.extract_one_trajectory`."
_ONLINE = "Use the collector Online_smooth_naive or Fixed_lag_smooth with Bootstrap."
_GUIDED = "Use rn_ssm.Bridge, which also looks ahead to the row, or Bootstrap."
# What works in place of each class or function.
_INSTEAD = {
    "GuidedPF": _GUIDED,
    "AuxiliaryPF": _GUIDED,
    "AuxiliaryBootstrap": _GUIDED,
    "SQMC": "Use SMC without qmc=True, or a deterministic filter such as rn_ssm.GPF.",
    "ParticleGibbs": "Use it with Bootstrap and without backward_step, or use PMMH.",
    "Paris": _ONLINE,
    "Online_smooth_ON2": _ONLINE,
    "Online_smooth_naive": "Use it with Bootstrap, or use rn_ssm.smooth.",
    "Fixed_lag_smooth": "Use it with Bootstrap, or use rn_ssm.smooth.",
    "two_filter_smoothing": _SMOOTHERS,
    "backward_sampling_ON2": _SMOOTHERS,
    "backward_sampling_mcmc": _SMOOTHERS,
    "backward_sampling_reject": _SMOOTHERS,
    "backward_sampling_qmc": _SMOOTHERS,
}
NO_DENSITY = "needs the transition density, which a jump process does not have in closed form"


def unsupported(why: str, algorithm: str | None = None) -> NotImplementedError:
    """An error that names the algorithm, by default the one that called us, and one that works."""
    name = algorithm or calling_algorithm()
    if name is None:
        return NotImplementedError(f"This {why}. Use Bootstrap, or a filter such as rn_ssm.GPF.")
    return NotImplementedError(f"{name} {why}. {_INSTEAD[name]}")


def calling_algorithm() -> str | None:
    """The outermost on the stack. Many call the same method of ours, so only the stack can tell."""
    found = None
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("particles."):
            owners = [each.__name__ for each in type(frame.f_locals.get("self")).__mro__]
            known = [name for name in (frame.f_code.co_name, *owners) if name in _INSTEAD]
            if known:
                found = known[0]
        frame = frame.f_back
    return found
