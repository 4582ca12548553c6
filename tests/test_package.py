import subprocess
import sys
from importlib import metadata

import rn_ssm as rn


def test_every_public_name_is_there_and_documented():
    assert all(getattr(rn, name).__doc__ for name in rn.__all__)


def test_particles_is_recent_enough():
    # particles.__version__ says 0.3alpha in release 0.4.
    assert tuple(map(int, metadata.version("particles").split(".")[:2])) >= (0, 4)


def test_slow_libraries_are_imported_only_when_needed():
    script = """
import sys, rn_ssm as rn, rn_ssm.cli.main
print("numpy" in sys.modules)
rn.filter(rn.catalog.model("sir"), rn.catalog.data("boarding_school"), "gpf")
print(sorted({"arviz", "matplotlib", "particles"} & set(sys.modules)))
"""
    child = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert child.stdout == "False\n[]\n"
