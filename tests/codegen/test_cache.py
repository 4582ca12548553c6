import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rn_ssm as rn

FILES = {
    "constants.py": "FACTOR = 2.0\n",
    "inner.py": "from rn_ssm.probe.constants import FACTOR\n{jit}def inner(x): return FACTOR * x\n",
    "outer.py": "from rn_ssm.probe import inner\n{jit}def outer(x): return inner.inner(x)\n",
    "__init__.py": "",
}
SCRIPT = "from rn_ssm.probe.outer import outer; print(outer(1.0), len(outer.stats.cache_hits))"


@pytest.mark.slow
def test_a_change_two_imports_away_is_not_served_from_the_cache(tmp_path):
    copy = tmp_path / "rn_ssm"
    shutil.copytree(Path(rn.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (probe := copy / "probe").mkdir()
    for name, text in FILES.items():
        (probe / name).write_text(
            text.format(jit="from rn_ssm.codegen.jit import compiled\n@compiled\n")
        )

    def run():
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [run(), run()] == [["2.0", "0"], ["2.0", "1"]]
    (probe / "constants.py").write_text("FACTOR = 3.0\n")
    assert run() == ["3.0", "0"]
