import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from .helpers import REPOSITORY, TINY_DENSE, train, write_dataset

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", help="where the operator's tests run")


def pytest_configure(config):
    # Runs must repeat bit for bit, which only a CPU promises. `--device cuda` is for tests/ops.
    if config.getoption("--device") is None:
        os.environ.update(CUDA_VISIBLE_DEVICES="", TRITON_INTERPRET="1")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device") or "cpu")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    torch.backends.cudnn.allow_tf32 = False


@pytest.fixture(scope="session")
def real_data():
    path = Path(os.environ.get("DAU_SEG_TEST_DATA") or REPOSITORY.parent / "shared" / "data")
    if not path.is_dir():
        pytest.skip("needs real data: set DAU_SEG_TEST_DATA, as CONTRIBUTING.md describes")
    return path


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("DAU_SEG_TRACEBACK", raising=False)
        yield


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data") / "café roads")


@pytest.fixture
def own_data(tmp_path):
    """A copy that the test may spoil."""
    return write_dataset(tmp_path / "data")


@pytest.fixture(scope="session")
def run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train(data, folder) == 0
    return folder


@pytest.fixture(scope="session")
def dense_run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dense_run")
    assert train(data, folder, config=TINY_DENSE) == 0
    return folder


@pytest.fixture
def refused(capsys):
    """Checks that a command exited with status 2 and said all of these words."""

    def check(status, *words):
        message = capsys.readouterr().err
        assert status == 2, message
        for word in words:
            assert str(word) in message

    return check
