import hashlib
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# numba keeps a cached function when only a function that it calls has changed. So the tests get
# a cache of their own for each state of the kernels.
_sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("rn_ssm/**/*.py")))
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".numba_cache" / hashlib.sha1(_sources).hexdigest()[:12])
os.environ["MPLBACKEND"] = "agg"

import rn_ssm as rn  # noqa: E402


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
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def shared_data():
    """Public suites and share-alike data are kept beside the project, not in it."""
    if not (ROOT.parent / "shared").is_dir():
        pytest.skip("needs the folder ../shared, with the public test data")
    return ROOT.parent / "shared" / "data"
