import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_ignore_collect(collection_path, config):
    """`pytest -m gpu` is to run where the libraries that the other tests import are missing."""
    is_other = collection_path.name.startswith("test_") and collection_path.name != "test_gpu.py"
    return True if is_other and config.option.markexpr == "gpu" else None


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
