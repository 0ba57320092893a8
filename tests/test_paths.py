import os
import stat
import uuid
from pathlib import Path
from unittest import mock

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lightning_robust_cp import OnlinePredictor, RobustConformalCallback, RobustPredictor, calibrate, reporting
from tests.helpers import classification, fit

MEMORY = fsspec.filesystem("memory")


@pytest.fixture
def remote():
    yield f"memory://{uuid.uuid4().hex}"
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("kind", [str, Path])
def test_predictors_are_saved_and_loaded_by_url(remote, kind):
    logits, labels, embeddings = classification()
    predictor = calibrate(logits, labels, embeddings)
    predictor.save(kind(f"{remote}/new/p.pt"))
    predictor.online().save(kind(f"{remote}/online.pt"))
    assert torch.equal(RobustPredictor.load(f"{remote}/new/p.pt")(logits), predictor(logits))
    assert OnlinePredictor.load(kind(f"{remote}/online.pt")).threshold == predictor.threshold
    with pytest.raises(FileNotFoundError):
        RobustPredictor.load(f"{remote}/absent.pt")


def test_a_remote_run_has_its_panels_checkpoint_and_report(remote):
    callback, best = RobustConformalCallback(), ModelCheckpoint(f"{remote}/checkpoints", "best")
    fit(callback, best, logger=CSVLogger(remote))
    assert RobustPredictor.load(best.best_model_path).threshold == callback.predictor.threshold
    assert reporting.write_report(best.best_model_path) == f"{remote}/checkpoints/best.html"
    assert {"best.html", "set_sizes.png", "hardest_examples.csv"} <= {Path(name).name for name in MEMORY.find(remote)}
    with pytest.raises(ValueError, match="would overwrite"):
        reporting.write_report(best.best_model_path, best.best_model_path)


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_save_goes_through_a_link_keeps_the_mode_and_is_all_or_nothing(scheme):
    file, link = Path("v7.pt"), Path("current.pt").absolute()
    file.touch()
    file.chmod(0o660)
    link.symlink_to(file)
    predictor = calibrate(*classification(), rho=0.01)
    predictor.save(f"{scheme}{link}")
    with mock.patch.object(os, "fsync", side_effect=OSError("disk full")), pytest.raises(OSError, match="disk full"):
        predictor.with_options(rho=0).save(f"{scheme}{link}")
    assert link.is_symlink()
    assert stat.S_IMODE(file.stat().st_mode) == 0o660
    assert RobustPredictor.load(file).threshold == predictor.threshold
    assert sorted(os.listdir()) == ["current.pt", "v7.pt"]
