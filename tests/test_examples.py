import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

EXAMPLES = ROOT / "examples"
EXPECTED = {
    "existing_module": "robust_cp/test/standard_coverage",
    "deploy_with_adapt": r"adapted: coverage 0\.9",
    "finetune_timm_wandb": "robust_cp/test/coverage",
    "daily_job": r"Coverage 0\.(89|90)",
    "hospital_strata": r"Rural: coverage 0\.9.*with one threshold 0\.[45]",
    "pretrained_text": r"Coverage on gadgets: (0\.[89]|1\.0)",
    "pretrained_images": r"Coverage 0\.[89]",
    "regression_intervals": "Intervals: tensor",
    "multilabel_tags": "Task: multilabel",
    "forecast_bands": "whole_day/test/coverage",
    "segmentation_masks": "Wrote segmentation_masks.png",
    "serve_onnx": "The same as in torch: True",
    "metrics_alone": r"worst slab: 0\.\d",
    "sensitivity_analysis": "^age: ",
}
SLOW = {
    "pretrained_images",
    "forecast_bands",
    "multilabel_tags",
    "finetune_timm_wandb",
    "segmentation_masks",
    "serve_onnx",
    "sensitivity_analysis",
}
NAMES = sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"two_process_ddp"})


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in NAMES])
def test_each_example_runs_as_it_stands(name, capsys, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name])
    monkeypatch.setenv("COLUMNS", "200")
    if name.startswith("pretrained_"):  # these two download their model once
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert re.search(EXPECTED[name], capsys.readouterr().out)


@pytest.mark.slow
def test_the_ddp_example_ends_with_one_predictor_on_both_ranks():
    run = subprocess.run([sys.executable, EXAMPLES / "two_process_ddp.py"], capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    first, second = re.findall(r"Rank \d: (RobustPredictor\(.*?\))", run.stdout)
    assert first == second
    assert "rows=497" in first
    assert len(list(Path().rglob("worst_direction.png"))) == 1
