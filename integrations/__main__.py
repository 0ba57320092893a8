"""`python -m integrations [NAME ...]` prints the table of docs/integrations.md, and fails if a row is wrong."""

import contextlib
import importlib
import io
import logging
import os
import sys
import tempfile
import traceback
import warnings
from importlib.metadata import version

os.environ.update(WANDB_MODE="offline", MPLBACKEND="Agg")

import torch

from integrations.case import run

# The function that builds each case, its package, and the set-up in words.
CASES = {
    "text.sequence_classification": ("transformers", "BERT, sequence classification"),
    "text.token_classification": ("transformers", "BERT, token classification with padding"),
    "text.causal_language_model": ("transformers", "GPT-2, next tokens"),
    "text.with_lora": ("peft", "BERT with LoRA"),
    "text.translation": ("transformers", "pretrained T5, with `generate` in `predict`"),
    "images.angular_margin": ("pytorch-metric-learning", "pretrained resnet18, `ArcFaceLoss`"),
    "images.binary_masks": ("segmentation-models-pytorch", "FPN, binary Dice loss"),
    "images.volumes": ("monai", "3D U-Net, sliding windows, Dice loss"),
    "images.land_cover": ("torchgeo", "`SemanticSegmentationTask` with `ignore_index`"),
    "graphs.nodes": ("torch_geometric", "GCN, masked nodes"),
    "graphs.whole_graphs": ("torch_geometric", "GIN, whole graphs"),
    "graphs.molecules": ("chemprop", "`MPNN`, regression"),
    "tables.table": ("pytorch_tabular", "`CategoryEmbeddingModel`"),
    "tables.forecasts": ("pytorch-forecasting", "`TemporalFusionTransformer`, MAE"),
    "series.neuralforecast_nhits": ("neuralforecast", "`NHITS`, robust scaler"),
    "series.darts_nbeats": ("darts", "`NBEATSModel`"),
    "series.gluonts_feed_forward": ("gluonts", "`SimpleFeedForwardEstimator`, Student's t"),
    "uncertainty.ensemble": ("torch-uncertainty", "`ClassificationRoutine`, deep ensemble"),
    "uncertainty.dropout": ("lightning-uq-box", "`MCDropoutClassification`"),
}


def check(name: str) -> tuple[bool, str, list[str]]:
    """Whether the case is read right, its row of the table, and the callback's warnings."""
    package, description = CASES[name]
    module, function = name.split(".")
    build = getattr(importlib.import_module(f"integrations.{module}"), function)
    home = os.getcwd()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)  # some libraries write logs wherever they are run
        try:
            case = build()
            result = run(case, folder)
        finally:
            os.chdir(home)
    options = ", ".join(f"{key}={value!r}" for key, value in case.options.items())
    cells = [
        f"{package} {version(package)}",
        f"{description}, with `{options}`" if options else description,
        f"{result.threshold:.5g}",
        "untested" if case.test is None else f"{result.coverage:.3f}",
    ]
    if not result.is_right:
        cells.append(f"by hand: {result.expected_threshold}, {result.expected_coverage}")
    return result.is_right, f"| {' | '.join(cells)} |", result.warnings


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print("| Library | Set-up | Threshold | Test coverage |")
    print("| --- " * 4 + "|")
    failed = []
    notes = []
    for name in sys.argv[1:] or CASES:
        try:
            is_right, row, said = check(name)
        except Exception:
            traceback.print_exc()
            is_right, row, said = False, f"| {name} crashed |", []
        print(row, flush=True)
        notes += [f"{name} warns: {warning.splitlines()[0]}" for warning in said]
        if not is_right:
            failed.append(name)
    print("", *notes, sep="\n")
    if failed:
        sys.exit(f"Wrong or crashed: {', '.join(failed)}")


main()
