import gc
import os
import warnings
from importlib import import_module

import pandas as pd
import pytest

import pyomo_sem as sem
from pyomo_sem.cli import main
from pyomo_sem.examples import example


def pytest_collection_finish():
    """Spares the garbage collector the imports and the collected tests, which live to the end."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture
def democracy_data():
    """Bollen's 75 countries."""
    return pd.read_csv(example("democracy").data_path)


@pytest.fixture(scope="session")
def democracy_text():
    return example("democracy").model_path.read_text(encoding="utf-8")


@pytest.fixture(scope="session")
def data_files(request):
    return request.config.rootpath / "tests" / "data_files"


@pytest.fixture
def holzinger_data(data_files):
    return pd.read_csv(data_files / "holzinger_swineford.csv")


@pytest.fixture(scope="session")
def optional():
    """Imports an extra's module. Without it a test is skipped, except in CI, which has them all."""
    return import_module if os.environ.get("CI") else pytest.importorskip


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        return stopped.value.code, *capfd.readouterr()

    return run


@pytest.fixture(scope="session")
def ml():
    """Fits a text by ml. The tests read the warnings from the fit."""

    def fit(text, data, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sem.SemWarning)
            return sem.Model(text).fit(data, estimator="ml", **options)

    return fit
