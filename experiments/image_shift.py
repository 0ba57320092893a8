"""Standard, robust and adapted sets on image sets whose test part has shifted.

The paper's data sets need these files. Their loaders are tested on small files in the real formats. CIFAR-10 and MNIST
train the same small CNN, so raise `--steps`.

    --datasets cifar10    cifar-10-batches-py/, cifar10.1_v6_data.npy, cifar10.1_v6_labels.npy
    --datasets mnist      MNIST's train-* IDX files, qmnist-test-images-idx3-ubyte.gz, qmnist-test-labels-idx2-int.gz
    --datasets imagenet   imagenet/val/WNID/, imagenetv2-matched-frequency-format-val/NUMBER/; also pass
                          `--alpha 0.1`, and `--weights FILE` for the timm `--model`
"""

import argparse
from collections.abc import Iterator

import pandas as pd
import timm
import torch
from torch.utils.data import DataLoader
from tqdm import tqdm

from experiments import common, image_data
from experiments.image_models import Outputs, cnn_outputs, run, split, train_cnn
from lightning_robust_cp import RobustPredictor, calibrate, evaluate

ESTIMATORS = ("regression", "classification", "sampling", "kernel")
DELTAS = (0.03, 0.05, 0.1, 0.2, 0.33)
SHARES = (0.125, 0.25, 0.5, 1.0)


def _imagenet(options: argparse.Namespace) -> Iterator[tuple[Outputs, Outputs]]:
    """One pretrained model, and a random half of the validation set in each repeat."""
    model = timm.create_model(options.model, checkpoint_path=options.weights).eval()
    model.to("cuda" if torch.cuda.is_available() else "cpu")
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    pool, test = (
        run(model, model.get_classifier(), tqdm(DataLoader(images, 64), desc="Running the model", leave=False))
        for images in image_data.imagenet_to_v2(options.data_dir, transform)
    )
    for seed in range(options.repeats):
        yield pool.take(torch.randperm(len(pool.labels), generator=torch.Generator().manual_seed(seed))[::2]), test


def _trained(name: str, options: argparse.Namespace) -> Iterator[tuple[Outputs, Outputs]]:
    """A new split and a new model in each repeat."""
    images, test = image_data.LOADERS[name](options.data_dir)
    for seed in range(options.repeats):
        train, validation = split(images, seed)
        model = train_cnn(train, seed, options.steps)
        yield cnn_outputs(model, validation), cnn_outputs(model, test)


def _predictors(
    val: Outputs, test: Outputs, alpha: float, seed: int
) -> Iterator[tuple[str, float, float, RobustPredictor]]:
    """Each method at each delta on all validation rows, and at delta 0.1 on each share of them."""
    for delta, share in dict.fromkeys([*((delta, 1.0) for delta in DELTAS), *((0.1, share) for share in SHARES)]):
        part = val.take(slice(round(share * len(val.labels))))
        standard = calibrate(part.logits, part.labels, alpha=alpha, rho=0)
        yield "standard", delta, share, standard
        for rho in ESTIMATORS:
            yield rho, delta, share, calibrate(*part, alpha=alpha, rho=rho, delta=delta, seed=seed)
        yield "adapt", delta, share, standard.adapt(test.logits)
        yield "oracle", delta, share, calibrate(test.logits, test.labels, alpha=alpha, rho=0)


def _figure(results: pd.DataFrame, options: argparse.Namespace) -> None:
    figure, axes = common.panels(len(options.datasets), 4, height=2.7)
    for row, (name, found) in zip(axes, results.groupby("data", sort=False), strict=True):
        views = [(found[found.share == 1], "delta", "delta"), (found[found.delta == 0.1], "rows", "Validation rows")]
        for ax, ((view, x, label), y) in zip(
            row, [(view, y) for view in views for y in ("coverage", "size")], strict=True
        ):
            for number, (method, part) in enumerate(view.groupby("method", sort=False)):
                ax.plot(part.groupby(x)[y].mean(), label=method, **common.style(number))
            if y == "coverage":
                ax.axhline(1 - options.alpha, color="0.4", linestyle="--", linewidth=1, label="target")
            ax.set(xlabel=label, ylabel=f"{name}: {'coverage' if y == 'coverage' else 'mean set size'}")
    common.save(figure, options.output / "image_shift.png")


def main() -> None:
    parser = common.parser(__doc__, repeats=20)
    parser.add_argument(
        "--datasets", nargs="+", choices=[*image_data.LOADERS, "imagenet"], default=["usps", "optdigits", "digits"]
    )
    parser.add_argument("--alpha", type=float, default=0.05)
    parser.add_argument("--steps", type=int, default=800, help="training steps of the CNN")
    parser.add_argument("--model", default="resnet50", help="the timm model for ImageNet")
    parser.add_argument("--weights", help="that model's weights, as a local file")
    options = parser.parse_args()
    if "imagenet" in options.datasets and options.weights is None:
        parser.error("imagenet needs --weights")

    rows = []
    for name in options.datasets:
        repeats = _imagenet(options) if name == "imagenet" else _trained(name, options)
        for seed, (val, test) in enumerate(tqdm(repeats, desc=name, total=options.repeats)):
            for method, delta, share, predictor in _predictors(val, test, options.alpha, seed):
                metrics = evaluate(predictor, test.logits, test.labels).metrics
                rows.append(
                    (
                        name,
                        seed,
                        method,
                        delta,
                        share,
                        round(share * len(val.labels)),
                        metrics["coverage"],
                        metrics["set_size"],
                    )
                )
    results = pd.DataFrame(rows, columns=["data", "seed", "method", "delta", "share", "rows", "coverage", "size"])

    defaults = results[(results.delta == 0.1) & (results.share == 1)]
    cells = defaults.groupby(["method", "data"], sort=False)[["coverage", "size"]].apply(
        lambda part: f"{common.spread(part.coverage)} / {common.spread(part['size'], 2)}"
    )
    common.print_table("Coverage / mean set size, with standard deviations", cells.unstack(sort=False))
    _figure(results, options)


if __name__ == "__main__":
    main()
