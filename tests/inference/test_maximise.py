import numpy as np
from scipy import optimize

from rn_ssm.inference.optimise.maximise import maximise
from rn_ssm.inference.optimise.objective import Objective

START, PEAK = np.full(6, -1.0), np.full(6, 50.0)


def climb(lead, rival):
    """Rosenbrock's winding ridge, with another peak so much higher. Returns the calls too."""
    calls = []

    def height(point):
        calls.append(point)
        return lead if (point == PEAK).all() else -optimize.rosen(point)

    found = maximise(Objective.of(height, np.full(6, 1e-6)), START, rival=rival)
    return found.height, len(calls)


def test_a_search_that_creeps_far_below_its_rival_gives_up():
    assert climb(1000, PEAK)[1] < climb(1000, None)[1] / 2


def test_one_that_can_still_win_goes_on():
    assert climb(-1, PEAK)[0] > -1e-4
