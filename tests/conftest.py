import importlib
import os
from pathlib import Path

import jax
import numpy as np
import pytest

SHARED = Path(__file__).parents[2] / "shared"

if not hasattr(jax, "enable_x64"):  # The oldest JAX keeps it elsewhere.
    jax.enable_x64 = importlib.import_module("jax.experimental").enable_x64

_COMPILATIONS = []


def _listen(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        _COMPILATIONS.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_listen)


# Compiling is nearly all of a test's time, so the quick run takes the precision that most users do.
@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def pytest_collection_modifyitems(items):
    # A test that is slow in any precision has its float64 half wait for a release.
    for item in items:
        dtype = item.callspec.params.get("dtype") if hasattr(item, "callspec") else None
        if dtype is np.float64 and len(list(item.iter_markers("slow"))) > 1:
            item.add_marker("release")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with every XLA compilation."""
    _COMPILATIONS.clear()
    return _COMPILATIONS


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Each executable holds memory maps, of which a process may have only so many.
    yield
    jax.clear_caches()


def _folder(variable, default):
    folder = Path(os.environ.get(variable, SHARED / default))
    if not folder.is_dir():
        pytest.skip(f"needs public matrix files that are not in the repository; set {variable}")
    return folder


@pytest.fixture
def matrices():
    return _folder("TBB_JAX_MATRICES", "matrices")


@pytest.fixture
def matrix_forms():
    return _folder("TBB_JAX_MATRIX_FORMS", "matrix-forms")
