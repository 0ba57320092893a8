import csv
import json
import re
import sys
from pathlib import Path

import pytest
import pytorch_lightning.cli
import torch
import wandb
import yaml
from lightning.pytorch.cli import LightningCLI
from PIL import Image

from lightning_robust_cp import RobustConformalCallback, RobustPredictor, scores, shift
from lightning_robust_cp.cli import main
from lightning_robust_cp.demo import ImageDataModule
from tests.helpers import ROOT, Model, Steps, assert_calibrated_for, loader

CONFIGS = ROOT / "configs"
QUICK = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--trainer.enable_progress_bar=false"]
NO_PANELS = "--robust_cp.panel_interval=null"


@pytest.fixture(autouse=True)
def command(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["robust-cp"])

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["robust-cp", *map(str, arguments)])
        main()

    return run


def test_the_complete_config_fits_validates_tests_predicts_and_reports(command, capsys):
    config = ["--config", CONFIGS / "digits.yaml", *QUICK, NO_PANELS, "--robust_cp.alpha=0.2"]
    command("fit", *config)
    assert RobustPredictor.load("runs/digits/best.ckpt").alpha == 0.2
    for stage in ("validate", "test", "predict"):
        command(stage, *config, "--ckpt_path=runs/digits/best.ckpt")
    assert re.search(r"adapted +[01]\.\d{3}", capsys.readouterr().out)
    assert len(next(Path().rglob("prediction_sets.csv")).read_text().splitlines()) == 501
    command("report", "runs/digits/best.ckpt")
    assert "at least 80% of new examples" in Path("runs/digits/best.html").read_text()


def test_own_image_folders_and_any_timm_model(command):
    for part, names in {
        "train": ["cat", "dog, big", ".ipynb_checkpoints"],
        "test": ["dog, big"],
        "predict": [""],
    }.items():
        for name in names:
            Path("data", part, name).mkdir(parents=True)
            for number in range(30):
                Image.new("L" if number % 2 else "RGB", (40, 36), 8 * number).save(
                    Path("data", part, name, f"{number}.PNG")
                )
    assert set(ImageDataModule("data").test_dataloader().dataset.labels) == {1}
    config = ["--data.root=data", "--model.name=test_efficientnet", "--robust_cp.alpha=0.3", *QUICK, NO_PANELS]
    command("fit", *config)
    command("predict", *config, "--ckpt_path", next(Path().rglob("*.ckpt")))
    rows = list(csv.DictReader(next(Path().rglob("prediction_sets.csv")).read_text().splitlines()))
    assert {row["image"] for row in rows} == set(map(str, Path("data/predict").iterdir()))
    assert all(set(json.loads(row["set"])) <= {"cat", "dog, big"} for row in rows)


class LegacyModel(Steps, pytorch_lightning.LightningModule):
    def __init__(self):
        super().__init__()


class NewModel(Model):
    def __init__(self):
        super().__init__()


def users_cli(*arguments, kind=LightningCLI, model=NewModel):
    defaults = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    return kind(model, args=list(map(str, arguments)), run=False, save_config_callback=None, trainer_defaults=defaults)


def callback_of(cli):
    (callback,) = (found for found in cli.trainer.callbacks if isinstance(found, RobustConformalCallback))
    return callback


@pytest.mark.parametrize(
    ("kind", "model"), [(LightningCLI, NewModel), (pytorch_lightning.cli.LightningCLI, LegacyModel)]
)
def test_the_fragment_adds_the_callback_to_a_users_cli(kind, model):
    cli = users_cli("--config", CONFIGS / "callback.yaml", "--trainer.callbacks.alpha=0.2", kind=kind, model=model)
    cli.trainer.validate(cli.model, loader(), verbose=False)
    assert_calibrated_for(callback_of(cli).predictor, cli.model, alpha=0.2, score="aps", max_growth=2)


def test_the_fragment_replaces_the_commands_own_callback(command):
    command(
        "fit", "--config", CONFIGS / "callback.yaml", "--trainer.callbacks.alpha=0.25", "--trainer.logger=false", *QUICK
    )
    assert RobustPredictor.load(next(Path().rglob("*.ckpt"))).alpha == 0.25


class OwnScore(scores.ClassificationScore):
    def __call__(self, log_probs, noise):
        return -2 * log_probs


class OwnEstimator(shift.ShiftEstimator):
    def __call__(self, sample):
        return 0.02


def spec(path, **init_args):
    return {"class_path": path if path.startswith("tests") else f"lightning_robust_cp.{path}", "init_args": init_args}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({"rho": 0}, {"rho": 0}),
        ({"rho": "kernel", "score": "saps", "divergence": "kl"},) * 2,
        ({"rho": 0.01, "per_class": True, "confidence": 0.6, "non_empty": True},) * 2,
        ({"divergence": "tests.helpers.chi2", "target_key": 1, "class_names": ["a", "b", "c"]}, {}),
        (
            {"rho": spec("shift.SampledDirections", num_directions=20, region="ball")},
            {"rho": shift.SampledDirections(num_directions=20, region="ball")},
        ),
        ({"rho": spec("shift.GivenDirections", directions=torch.eye(16).tolist())}, {"rho": "covariates"}),
        ({"rho": spec("shift.KernelDirection", bandwidth=0.5)}, {"rho": shift.KernelDirection(bandwidth=0.5)}),
        ({"score": spec("scores.RAPS", penalty=0.1)}, {"score": scores.RAPS(penalty=0.1)}),
        (
            {"score": spec("tests.cli.test_cli.OwnScore"), "rho": spec("tests.cli.test_cli.OwnEstimator")},
            {"score": OwnScore(), "rho": 0.02},
        ),
    ],
)
def test_every_kind_of_option_can_be_written_in_yaml(written, meant):
    Path("c.yaml").write_text(yaml.safe_dump({"trainer": {"callbacks": [spec("RobustConformalCallback", **written)]}}))
    cli = users_cli("--config", "c.yaml")
    cli.trainer.validate(cli.model, loader(), verbose=False)
    assert_calibrated_for(callback_of(cli).predictor, cli.model, **meant)


def test_a_trial_of_the_sweep_logs_the_metric_that_it_minimises(command):
    sweep = yaml.safe_load((CONFIGS / "sweep.yaml").read_text())
    trial = [f"--{name}={options.get('min') or options['values'][-1]}" for name, options in sweep["parameters"].items()]
    try:
        command(
            *(word.replace("configs/", f"{CONFIGS}/") for word in sweep["command"][1:-1]), *trial, *QUICK, NO_PANELS
        )
        assert wandb.run.summary[sweep["metric"]["name"]] >= 1
    finally:
        wandb.finish()


def test_the_demo_prints_its_table_and_writes_its_files(command, capsys):
    command("demo", "--epochs=2")
    shown = capsys.readouterr()
    assert "Training: 100%" in shown.err
    assert [line.split()[0] for line in shown.out.splitlines() if line.startswith(("standard", "robust"))] == [
        "standard",
        "robust",
    ]
    assert {path.name for path in Path("robust-cp-demo").iterdir()} == {"coverage.png", "report.html", "model.ckpt"}


def test_a_missing_extra_ends_with_one_line(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "jsonargparse", None)
    with pytest.raises(SystemExit, match=r'pip install "\.\[demo\]"'):
        command("fit")
