"""The experiments run end to end on small made-up files in the published formats."""

import gzip
import importlib
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import timm
import torch
from PIL import Image

from experiments import image_data

RNG = np.random.default_rng


def write_idx(name, array):
    header = (
        bytes([0, 0, 0x08 if array.dtype == np.uint8 else 0x0C, array.ndim]) + np.array(array.shape, ">i4").tobytes()
    )
    Path(f"{name}.gz").write_bytes(gzip.compress(header + array.astype(array.dtype.newbyteorder(">")).tobytes()))


def pixels(*shape):
    return RNG(0).integers(0, 256, shape, dtype=np.uint8)


def run(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--data-dir=.", "--output=.", *arguments])
    importlib.import_module(f"experiments.{name}").main()
    assert Path(f"{name}.png").stat().st_size > 0


def test_mnist_to_qmnist_skips_the_original_test_images():
    write_idx("train-images-idx3-ubyte", pixels(5, 28, 28))
    write_idx("train-labels-idx1-ubyte", np.arange(5, dtype=np.uint8))
    write_idx("qmnist-test-images-idx3-ubyte", pixels(6, 28, 28))
    write_idx("qmnist-test-labels-idx2-int", np.c_[np.arange(6), np.full((6, 7), 70_000)].astype(np.int32))
    train, test = image_data.mnist_to_qmnist(Path())
    assert (train.labels.tolist(), test.labels.tolist()) == ([0, 1, 2, 3, 4], [1, 2, 3, 4, 5])
    np.testing.assert_allclose(test.pixels[:, 0] * 255, pixels(6, 28, 28)[1:], atol=1e-4)


def test_cifar_10_and_10_1_end_in_the_same_layout():
    images = pixels(2, 32, 32, 3)
    Path("cifar-10-batches-py").mkdir()
    for number in range(1, 6):
        batch = {b"data": images.transpose(0, 3, 1, 2).reshape(2, 3072), b"labels": [3, 7]}
        Path(f"cifar-10-batches-py/data_batch_{number}").write_bytes(pickle.dumps(batch))
    np.save("cifar10.1_v6_data.npy", images)
    np.save("cifar10.1_v6_labels.npy", np.array([3, 7], np.int32))
    train, test = image_data.cifar10_to_cifar10_1(Path())
    assert train.pixels.shape == (10, 3, 32, 32)
    torch.testing.assert_close(train.take(slice(2)), test)


@pytest.mark.slow
def test_imagenet_v2_folders_are_numbered_not_sorted(monkeypatch, capsys):
    for label in range(12):
        for folder, count in (
            (f"imagenet/val/n{label:08}", 4),
            (f"imagenetv2-matched-frequency-format-val/{label}", 1),
        ):
            Path(folder).mkdir(parents=True)
            for number in range(count):
                Image.new("RGB", (8, 8), (20 * label, 40 * number, 0)).save(f"{folder}/{number}.jpeg")
    for images in image_data.imagenet_to_v2(Path(), np.array):
        assert all(round(image[0, 0, 0] / 20) == label for image, label in images)
    torch.save(timm.create_model("test_resnet").state_dict(), "weights.pt")
    options = "--datasets=imagenet", "--model=test_resnet", "--weights=weights.pt", "--repeats=1", "--alpha=0.3"
    run("image_shift", *options, monkeypatch=monkeypatch)
    assert "| oracle |" in capsys.readouterr().out


@pytest.fixture
def tables():
    for name in ("abalone", "airfoil", "real_estate", "wine_quality_red"):
        pd.DataFrame(RNG(0).random((150, 2)), columns=["size", "y"]).to_csv(f"{name}.csv", index=False)
    weeks = pd.MultiIndex.from_product(
        [[f"2020-04-0{day}" for day in range(1, 7)], range(80)], names=["week_ending", "fips"]
    )
    counts = pd.DataFrame(RNG(0).integers(-1, 30, (480, 2)), weeks, ["new_cases", "new_deaths"])
    counts.assign(population=5000).to_csv("covid_county_weekly.csv.gz")
    for part in ("train", "t10k"):
        write_idx(f"{part}-images-idx3-ubyte", pixels(200, 8, 8))
        write_idx(f"{part}-labels-idx1-ubyte", pixels(200) % 10)
    arrays = {
        f"{part}_{kind}": values
        for part in ("train", "test")
        for kind, values in (("images", pixels(200, 8, 8)), ("labels", pixels(200) % 10))
    }
    for name in ("usps", "optdigits"):
        np.savez(name, **arrays)


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize(
    ("name", "arguments", "row"),
    [
        ("tilting", ["--repeats=1"], "| 0.64 |"),
        ("covid", [], "| KL, nonparametric |"),
        ("sensitivity", ["--repeats=1"], "| size |"),
        ("adapt", ["--repeats=1", "--steps=10", "--fashion-dir=."], "| abalone: tilt 0.32 |"),
    ],
)
@pytest.mark.slow
def test_each_experiment_prints_its_table_and_saves_its_figure(name, arguments, row, monkeypatch, capsys):
    run(name, *arguments, monkeypatch=monkeypatch)
    assert row in capsys.readouterr().out


@pytest.mark.slow
def test_the_simulations_run(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["simulations", "--repeats=1"])
    importlib.import_module("experiments.simulations").main()
    assert "False alarms at rho 0" in capsys.readouterr().out


def test_the_drift_experiment_runs(monkeypatch, capsys):
    rng = RNG(0)
    np.savez("gas_drift.npz", x=rng.normal(size=(600, 4)), y=rng.integers(1, 4, 600), batch=np.arange(600) // 100)
    monkeypatch.setattr("experiments.drift.SEEDS", 2)
    run("drift", "--datasets=gas", "--repeats=1", "--steps=2", monkeypatch=monkeypatch)
    assert "| online |" in capsys.readouterr().out


def test_the_alarm_simulations_run(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["alarms", "--looks=2"])
    importlib.import_module("experiments.alarms").main()
    assert "learned_spread" in capsys.readouterr().out


@pytest.mark.slow
def test_the_experiments_on_further_tasks_run(monkeypatch, capsys):
    rng = RNG(0)
    np.savez("yeast.npz", x=rng.normal(size=(150, 4)), y=rng.random((150, 3)) < 0.6)
    np.savez("energy.npz", x=rng.normal(size=(90, 4)), y=rng.normal(size=(90, 2)))
    hours = {"dteday": np.arange(1440) // 24, "hr": np.arange(1440) % 24, "workingday": 1, "cnt": rng.poisson(9, 1440)}
    pd.DataFrame(hours).to_csv("bike_hourly.csv.gz")
    monkeypatch.setattr(sys, "argv", ["tasks", "--data-dir=.", "--repeats=2"])
    importlib.import_module("experiments.tasks").main()
    assert capsys.readouterr().out.count("| joint |") == 2
