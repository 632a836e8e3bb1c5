"""Settings for all tests, the docstring examples included."""

import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Test workers already use every core, and threaded linear algebra would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """The imports leave millions of objects, which the garbage collector would otherwise visit again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
