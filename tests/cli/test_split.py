"""No image that a model was trained on may calibrate it."""

import shutil
import warnings
from pathlib import Path

import pytest
import torch
from PIL import Image

from lightning_robust_cp import RobustConformalCallback, RobustPredictor
from lightning_robust_cp.demo import ImageDataModule, TimmClassifier
from lightning_robust_cp.demo._model import SETTINGS_KEY
from tests.helpers import make_trainer


@pytest.fixture(autouse=True)
def images(isolated):
    for number in range(80):
        file = Path("data/train", "ab"[number % 2], f"{number}.png")
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(torch.randint(256, (8, 8, 3)).byte().numpy()).save(file)


def held_out(root):
    subset = ImageDataModule(root).val_dataloader().dataset
    return {subset.dataset.files[index].name for index in subset.indices}


def test_an_image_keeps_its_side_when_others_go_and_the_folder_moves():
    before = held_out("data")
    shutil.move("data", "moved")
    Path("moved/train/a/0.png").unlink()
    assert held_out("moved") == before - {"0.png"}
    assert 20 < len(before) < 45


def train(by_position):
    """Releases before format version 3 split by position, and did not say so."""
    model, trainer = TimmClassifier("test_efficientnet", 2), make_trainer(RobustConformalCallback(rho=0))
    model._split_rule = "position" if by_position else None
    trainer.fit(model, ImageDataModule("data", 16))
    trainer.save_checkpoint("model.ckpt")
    if by_position:
        content = torch.load("model.ckpt")
        del content[SETTINGS_KEY]["split"]
        torch.save(content, "model.ckpt")


def validate(**data):
    """The new calibration scores, and whether a leak was warned of."""
    callback = RobustConformalCallback(rho=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = TimmClassifier("test_efficientnet", 2)
        make_trainer(callback).validate(model, ImageDataModule("data", 16, **data), "model.ckpt", verbose=False)
    is_warned = any("coverage may not hold" in str(warning.message) for warning in caught)
    return callback.predictor.calibration_scores, is_warned


@pytest.mark.parametrize("by_position", [False, True])
def test_a_checkpoint_keeps_its_split_or_warns(by_position):
    train(by_position)
    scores, is_warned = validate()
    torch.testing.assert_close(scores, RobustPredictor.load("model.ckpt").calibration_scores)
    assert not is_warned
    assert validate(seed=1)[1]
    assert validate(val_fraction=0.6)[1]
    Path("data/train/a/0.png").unlink()
    assert validate()[1] == by_position
