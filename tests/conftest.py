import os
from pathlib import Path

import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor

import rn_ssm as rn

ROOT = Path(__file__).parent.parent

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def sir():
    return rn.catalog.model("sir")


@pytest.fixture(scope="session")
def school():
    return rn.catalog.data("boarding_school")


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.fixture
def fresh_workers():
    """joblib keeps its workers between calls, each with the environment that it started in."""
    get_reusable_executor().shutdown()
    yield
    get_reusable_executor().shutdown()


@pytest.fixture
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def shared_data():
    """Public suites and share-alike data are kept beside the project, not in it."""
    if not (ROOT.parent / "shared").is_dir():
        verdict = pytest.fail if os.environ.get("CI") else pytest.skip
        verdict("needs the folder ../shared, with the public test data")
    return ROOT.parent / "shared" / "data"


@pytest.fixture(autouse=True)
def seeded_global_generator():
    """`particles` and ArviZ draw from it, and no test may depend on which ran before."""
    np.random.seed(0)
