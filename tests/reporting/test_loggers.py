import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import wandb
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.reporting import _media, _wandb
from tests.helpers import Model, fit, loader, make_trainer

FIGURES = {"coverage_vs_rho", "size_vs_rho", "worst_direction", "set_sizes", "class_coverage"}


class RandomFlips(TensorDataset):
    classes = ("ant", "bee", "cat")

    def __getitem__(self, index):
        image, label = super().__getitem__(index)
        return image.flip(-1) if torch.rand(()) < 0.5 else image, label


@pytest.fixture
def logger():
    yield WandbLogger(offline=True)
    wandb.finish()


def logged_table(run, stage):
    return json.loads((Path(run.dir) / run.summary[f"robust_cp/{stage}/panels/hardest_examples"]["path"]).read_text())


def test_wandb_gets_scalars_panels_and_settings_on_one_step_axis(logger):
    callback = RobustConformalCallback(alpha=0.2, log_online=True)
    with mock.patch.object(logger.experiment, "log", wraps=logger.experiment.log) as log:
        trainer, model = fit(callback, logger=logger, max_epochs=2)
    steps = {key: call.args[0]["trainer/global_step"] for call in log.call_args_list for key in call.args[0]}
    assert steps["robust_cp/val/panels/set_sizes"] == steps["robust_cp/rho"] == 3
    trainer.test(model, loader(seed=2), verbose=False)

    run = logger.experiment
    assert run.summary["robust_cp/threshold"] == pytest.approx(callback.predictor.threshold)
    assert run.config["robust_cp"]["alpha"] == 0.2
    for name in [
        *(f"{stage}/panels/{figure}" for stage in ("val", "test") for figure in FIGURES),
        "val/panels/coverage_history",
    ]:
        assert (Path(run.dir) / run.summary[f"robust_cp/{name}"]["path"]).read_bytes().startswith(b"\x89PNG")
    table = logged_table(run, "test")
    assert table["columns"] == ["index", "label", "prediction set", "score"]
    assert [row[0] for row in table["data"]] == callback.evaluations["test"].tables["hardest"]["index"]

    panels = [
        panel for section in _wandb.workspace("team", "project", "robust_cp").sections for panel in section.panels
    ]
    keys = [
        key
        for panel in panels
        for key in getattr(panel, "y", None) or getattr(panel, "media_keys", None) or [panel.table_name]
    ]
    assert {getattr(key, "name", key) for key in keys} <= set(run.summary.keys())


def test_images_are_logged_on_request_with_class_names_and_without_drawing_random_numbers(logger):
    data = RandomFlips(torch.rand(100, 3, 8, 8), torch.randint(3, (100,)))
    model, states = Model(nn.Sequential(nn.Flatten(), nn.Linear(192, 3))), []
    with mock.patch.object(logger.experiment, "log", wraps=logger.experiment.log) as log:
        for callbacks in ([], [RobustConformalCallback(log_images=True)]):
            torch.manual_seed(1)
            make_trainer(*callbacks, logger=logger).validate(model, DataLoader(data, 50), verbose=False)
            states.append(torch.get_rng_state())
    assert torch.equal(*states)
    index, label, *_ = logged_table(logger.experiment, "val")["data"][0]
    assert label == data.classes[data.tensors[1][index]]
    key = "robust_cp/val/panels/hardest_examples"
    (table,) = (call.args[0][key] for call in log.call_args_list if key in call.args[0])
    shown = np.array(table.get_column("image")[0].image) / 255
    np.testing.assert_allclose(shown.mean(axis=1), data.tensors[0][index].mean(dim=2).T, atol=0.05)


def test_tensorboard_and_other_loggers_get_the_figures_at_the_interval_and_the_end():
    board, plain = TensorBoardLogger("board"), CSVLogger("plain")
    fit(RobustConformalCallback(panel_interval=2), logger=[board, plain], max_epochs=3)
    events = EventAccumulator(board.log_dir).Reload()
    folder = Path(plain.log_dir) / "robust_cp/val/panels"
    for figure in FIGURES:
        assert [event.step for event in events.Images(f"robust_cp/val/panels/{figure}")] == [3, 5]
        assert sorted(path.parent.name for path in folder.glob(f"*/{figure}.png")) == ["step_3", "step_5"]
    assert pd.read_csv(folder / "step_5/hardest_examples.csv").score.is_monotonic_decreasing


@pytest.mark.parametrize("failure", ["drawing", "no matplotlib"])
def test_a_failing_panel_warns_and_training_goes_on(failure, monkeypatch):
    if failure == "drawing":
        monkeypatch.setattr(_media, "png", mock.Mock(side_effect=RuntimeError("no fonts")))
    else:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
        monkeypatch.delitem(sys.modules, "matplotlib.figure", raising=False)
    with pytest.warns(UserWarning, match="no fonts" if failure == "drawing" else "pip install"):
        trainer, _ = fit(RobustConformalCallback(panel_interval=1), logger=CSVLogger("."), max_epochs=2)
    assert trainer.current_epoch == 2


@pytest.mark.parametrize("prefix", ["p" * 100, "große/" * 50], ids=["long", "very long"])
@pytest.mark.filterwarnings("error:.*could not log its panels")
def test_a_long_prefix_keeps_its_panels(logger, prefix):
    make_trainer(RobustConformalCallback(prefix=prefix), logger=logger).validate(Model(), loader(), verbose=False)
    names = {key.rpartition("/")[2] for key in logger.experiment.summary.keys()}  # noqa: SIM118
    assert {"hardest_examples", "set_sizes"} <= names


def test_a_second_test_keeps_the_panels_of_the_first():
    board, plain, model = TensorBoardLogger("board"), CSVLogger("plain"), Model()
    trainer = make_trainer(RobustConformalCallback(rho=0), logger=[board, plain])
    with mock.patch.object(_media, "png", return_value=_media.png(lambda ax: None)):  # drawing is slow
        trainer.validate(model, loader(), verbose=False)
        for seed in (1, 2):
            trainer.test(model, loader(seed=seed), verbose=False)
    first, second = (Path(plain.log_dir, "robust_cp/test/panels", name) for name in ("step_0", "step_0_2"))
    assert (first / "hardest_examples.csv").read_text() != (second / "hardest_examples.csv").read_text()
    tags = EventAccumulator(board.log_dir).Reload().Tags()["images"]
    assert {"robust_cp/test/panels/set_sizes", "robust_cp/test/panels_2/set_sizes"} <= set(tags)


def test_wandb_gets_the_settings_without_panels(logger):
    make_trainer(RobustConformalCallback(alpha=0.2, panel_interval=None), logger=logger).validate(Model(), loader())
    assert logger.experiment.config["robust_cp"]["alpha"] == 0.2
