from functools import partial

import pytest

from .stock import stock_config, write_data


@pytest.fixture(scope="session")
def stock_data(tmp_path_factory):
    return write_data(tmp_path_factory.mktemp("stock"))


@pytest.fixture
def config(stock_data, tmp_path, monkeypatch):
    """Makes the stock config with some dotted keys changed. The test runs in its own folder."""
    monkeypatch.chdir(tmp_path)
    return partial(stock_config, stock_data)
