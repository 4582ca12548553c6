import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.errors import TypingError

from rn_ssm.codegen.jit import compiled

SCRIPT = """
import time
import numpy as np
from numba.core import event
from rn_ssm.numerics import resampling, tallies

class Slow(event.Listener):
    def on_start(self, started):
        time.sleep(started.data["dispatcher"].__module__.startswith("rn_ssm") * 1.5)

    def on_end(self, ended):
        pass

event.register("numba:compile", Slow())
resampling.systematic(np.ones(3), 3, np.random.default_rng(0))
tallies.is_fine_enough(np.ones(1), 1.0)
"""


@pytest.mark.slow
def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path):
    def notices(cache, **settings):
        root = str(Path(__file__).parents[2])
        settings |= {"PYTHONPATH": root, "NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
        assert not done.stdout
        return done.stderr.count("compiling")

    assert [notices("a"), notices("a"), notices("b", TQDM_DISABLE="1")] == [1, 0, 0]


def test_a_callee_becomes_part_of_its_caller_and_can_be_called_alone():
    @compiled
    def scaled(x, factor):
        return x[0] * factor

    @compiled
    def total(x):
        return scaled(x, 2) + scaled(factor=0.5, x=x[1:])

    assert total(np.array([3.0, 8.0])) == 10
    assert not scaled.signatures
    assert scaled(np.array([3.0]), 4) == 12


def test_a_mistake_in_a_callee_is_reported_and_the_collector_goes_on():
    @compiled
    def wrong(x):
        return x.no_such_attribute

    @compiled
    def outer(x):
        return wrong(x)

    with pytest.raises(TypingError, match="no_such_attribute"):
        outer(1.0)
    assert gc.isenabled()
