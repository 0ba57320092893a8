import gc
import hashlib
import os
import sys
from functools import cache

import pytest
import torch
from lightning.fabric.utilities import registry

# Each Trainer would read the entry points of all installed packages again.
if hasattr(registry, "entry_points"):
    registry.entry_points = cache(registry.entry_points)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sampled` test, `make test` takes about half of the cases, and always the same ones."""
    for item in items:
        if item.get_closest_marker("sampled") and hashlib.sha256(item.name.encode()).digest()[0] % 2:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all of torch, Lightning and transformers
    gc.set_threshold(50_000)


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
