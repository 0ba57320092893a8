import os
import zipfile

import pytest
import torch

from lightning_robust_cp import RobustPredictor, calibrate
from tests.helpers import ROOT, classification


@pytest.fixture
def saved():
    predictor = calibrate(*classification(), rho=0.01)
    predictor.save("predictor.pt")
    return predictor


def assert_same(found, saved):
    assert torch.equal(found.calibration_scores, saved.calibration_scores)
    assert torch.equal(found.calibration.direction.weights, saved.calibration.direction.weights)


def test_a_local_checkpoint_is_opened_once_and_mapped(monkeypatch):
    load, calls = torch.load, []
    monkeypatch.setattr(torch, "load", lambda *args, **options: calls.append(options) or load(*args, **options))
    RobustPredictor.load(ROOT / "tests/fixtures/v2.ckpt")
    assert [options["mmap"] for options in calls] == [True]


def test_a_predictor_outlives_a_write_into_its_file(saved):
    found = RobustPredictor.load("predictor.pt")
    with open("predictor.pt", "r+b") as file:
        file.write(bytes(os.path.getsize("predictor.pt")))
    assert_same(found, saved)


def test_files_that_cannot_be_mapped_are_read(saved):
    torch.save(torch.load("predictor.pt"), "plain.pt", _use_new_zipfile_serialization=False)
    with zipfile.ZipFile("predictor.pt") as source, zipfile.ZipFile("packed.pt", "w", zipfile.ZIP_DEFLATED) as packed:
        for name in source.namelist():
            packed.writestr(name, source.read(name))
    for path in ("plain.pt", "packed.pt"):
        assert_same(RobustPredictor.load(path), saved)
