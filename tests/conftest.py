import gc
import os
import sys

import pytest
import torch


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all of torch, Lightning and transformers


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder, seed and environment, all of which Lightning writes to."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    environment = dict(os.environ)
    yield
    if "wandb" in sys.modules:
        sys.modules["wandb"].teardown()  # its service process would keep this test's folder
    os.environ.clear()
    os.environ.update(environment)
