import subprocess
import sys

import pytest

import rn_ssm as rn


def test_every_public_name_is_there_and_documented():
    assert all(getattr(rn, name).__doc__ for name in rn.__all__)


WITHOUT_PARTICLES = """
import pydoc, sys
from importlib import metadata
{spoil}
import rn_ssm as rn
from rn_ssm import *
pydoc.render_doc(rn)
class Own(Deterministic): pass
model = catalog.model("sir")
for use in (lambda: StateSpace(model, [1]), lambda: GPF(None, []), lambda: model.prior):
    try:
        use()
    except ImportError as error:
        print(error)
"""


@pytest.mark.parametrize(
    "spoil",
    [
        "sys.modules['particles'] = None",
        "metadata.version = lambda x, f=metadata.version: '0.3' if x == 'particles' else f(x)",
    ],
    ids=["missing", "too old"],
)
@pytest.mark.slow
def test_without_particles_only_its_classes_raise(spoil):
    script = WITHOUT_PARTICLES.format(spoil=spoil)
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.stdout.count('pip install --no-deps "particles>=0.4"') == 3, child.stderr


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
