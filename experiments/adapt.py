"""`adapt` under real and made shifts, against standard conformal and the oracle that knows the test labels.

The image models are those of `image_shift.py`. "None" tests on held-out rows of the calibration distribution, and its
sizes are compared with standard sets. Fashion-MNIST has 5000 calibration rows; its class mix is drawn from a Dirichlet
law with the given concentration, and blur is a Gaussian's width in pixels. Tables are treated as in `tilting.py`.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import RandomForestRegressor
from torchvision.transforms import InterpolationMode
from torchvision.transforms.functional import gaussian_blur, rotate
from tqdm import tqdm

from experiments import common, image_data, tabular
from experiments.image_data import Images
from experiments.image_models import Outputs, cnn_outputs, split, train_cnn
from lightning_robust_cp import calibrate, evaluate

ALPHAS = (0.05, 0.1)
Case = tuple[str, Outputs, Outputs]


def _real(name: str, options: argparse.Namespace, seed: int) -> Iterator[Case]:
    images, test = image_data.LOADERS[name](options.data_dir)
    train, validation = split(images, seed)
    model = train_cnn(train, seed, options.steps)
    val = cnn_outputs(model, validation)
    yield f"{name}: none", val.take(slice(0, None, 2)), val.take(slice(1, None, 2))
    yield f"{name}: test part", val, cnn_outputs(model, test)


def _fashion(options: argparse.Namespace, seed: int) -> Iterator[Case]:
    images, test = image_data.fashion_mnist(options.fashion_dir)
    train, rest = split(images, seed)
    model, rng = train_cnn(train, seed, options.steps), np.random.default_rng(seed)
    val, clean = cnn_outputs(model, rest.take(slice(0, 10_000, 2))), cnn_outputs(model, rest.take(slice(1, 10_000, 2)))
    test = test.take(slice(5000))
    yield "fashion: none", val, clean
    for concentration in (3, 1, 0.3):
        chance = rng.dirichlet([concentration] * 10)[clean.labels]
        yield (
            f"fashion: class mix {concentration}",
            val,
            clean.take(torch.from_numpy(rng.choice(len(chance), 3000, p=chance / chance.sum()))),
        )
    for sigma in (0.5, 1.0, 1.5):
        yield (
            f"fashion: blur {sigma}",
            val,
            cnn_outputs(model, Images(gaussian_blur(test.pixels, 9, sigma), test.labels)),
        )
    for angle in (5, 10, 20):
        turned = rotate(test.pixels, angle, InterpolationMode.BILINEAR)
        yield f"fashion: rotation {angle}°", val, cnn_outputs(model, Images(turned, test.labels))
    changed = torch.from_numpy(rng.random(len(clean.labels)) < 0.1)
    yield "fashion: 10% of labels changed", val, clean._replace(labels=(clean.labels + changed) % 10)


def _table(name: str, options: argparse.Namespace, seed: int) -> Iterator[Case]:
    table, target = tabular.read(options.data_dir, name)
    features, rng = table.to_numpy(), np.random.default_rng(seed)
    train, val, test = np.array_split(rng.permutation(len(target)), 3)
    forest = RandomForestRegressor(random_state=seed).fit(features[train], target[train])
    everything = Outputs(*map(torch.tensor, (forest.predict(features), target, features)))
    yield f"{name}: none", everything.take(val), everything.take(test)
    for strength in (0.16, 0.32):
        yield (
            f"{name}: tilt {strength}",
            everything.take(val),
            everything.take(rng.choice(test, len(test), p=tabular.tilt(features[test], strength))),
        )


def _measure(val: Outputs, test: Outputs, alpha: float) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        adapted = calibrate(*val, alpha=alpha, rho=0).adapt(test.logits, test.embeddings)
    metrics = evaluate(adapted, *test[:2]).metrics
    oracle = evaluate(calibrate(*test[:2], alpha=alpha, rho=0), *test[:2]).metrics
    return {**metrics, "oracle_size": oracle["set_size"], "warned": bool(caught)}


def _summary(part: pd.DataFrame) -> pd.Series:
    name, alpha = part.name
    unshifted = name.endswith("none")
    ratio = part.set_size / (part.standard_set_size if unshifted else part.oracle_size)
    missed = {
        "coverage": part.coverage.mean() < 1 - alpha - 0.005,
        "size": ratio.mean() > (1.03 if unshifted else 1.10),
    }
    return pd.Series(
        {
            "Standard": f"{part.standard_coverage.mean():.3f}",
            "Adapted": common.spread(part.coverage),
            "Size ratio": common.spread(ratio, 2),
            "Warned": f"{part.warned.sum()} of {len(part)}",
            "Target missed": ", ".join(what for what, failed in missed.items() if failed),
        }
    )


def _figure(results: pd.DataFrame, path: Path) -> None:
    figure, axes = common.panels(1, 2, height=6, sharey=True)
    figure.set_figwidth(11)
    for ax, alpha in zip(axes[0], ALPHAS, strict=True):
        means = results[results.alpha == alpha].groupby("Shift", sort=False).mean()[::-1]
        for number, (key, label) in enumerate((("standard_coverage", "standard"), ("coverage", "adapted"))):
            ax.plot(means[key], means.index, linestyle="none", label=label, **{**common.style(number), "markersize": 6})
        ax.axvline(1 - alpha, color="0.4", linestyle="--", linewidth=1, label="target")
        ax.set_xlabel(f"Coverage at alpha {alpha}")
        ax.grid(axis="y", color="0.92")
    common.save(figure, path)


def main() -> None:
    parser = common.parser(__doc__, repeats=20)
    parser.add_argument("--fashion-dir", type=Path, required=True, help="Fashion-MNIST's four IDX files")
    parser.add_argument("--steps", type=int, default=800, help="training steps of the CNN")
    options, rows = parser.parse_args(), []
    for seed in tqdm(range(options.repeats), desc="Repeats"):
        sources = [
            *(_real(name, options, seed) for name in ("usps", "optdigits", "digits")),
            _fashion(options, seed),
            *(_table(name, options, seed) for name in ("abalone", "airfoil")),
        ]
        for name, val, test in (case for source in sources for case in source):
            rows += [{"Shift": name, "alpha": alpha, **_measure(val, test, alpha)} for alpha in ALPHAS]
    results = pd.DataFrame(rows)
    summary = results.groupby(["Shift", "alpha"], sort=False)[list(results.columns[2:])].apply(_summary)
    for alpha in ALPHAS:
        common.print_table(f"alpha {alpha}", summary.xs(alpha, level="alpha"))
    _figure(results, options.output / "adapt.png")


if __name__ == "__main__":
    main()
