"""Image sets with a shifted test part, read from local files in their published formats."""

import gzip
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torchvision import datasets


class Images(NamedTuple):
    """Pixels in [0, 1] with shape (n, channels, height, width), and their labels."""

    pixels: Tensor
    labels: Tensor

    def take(self, rows: Tensor | slice) -> "Images":
        return Images(self.pixels[rows], self.labels[rows])


def _images(pixels: np.ndarray, labels: np.ndarray, brightest: float = 255) -> Images:
    scaled = torch.tensor(pixels, dtype=torch.float32) / brightest
    return Images(scaled[:, None] if scaled.ndim == 3 else scaled, torch.from_numpy(np.array(labels, dtype=np.int64)))


def read_idx(path: Path) -> np.ndarray:
    """An array in MNIST's IDX format, from `path` or `path.gz`."""
    raw = path.read_bytes() if path.exists() else gzip.decompress(path.with_name(f"{path.name}.gz").read_bytes())
    shape = np.frombuffer(raw, ">i4", count=raw[3], offset=4)
    return np.frombuffer(raw, {0x08: "u1", 0x0C: ">i4"}[raw[2]], offset=4 + 4 * raw[3]).reshape(shape)


def _idx_pair(folder: Path, part: str) -> Images:
    return _images(read_idx(folder / f"{part}-images-idx3-ubyte"), read_idx(folder / f"{part}-labels-idx1-ubyte"))


def _npz(path: Path, brightest: float) -> tuple[Images, Images]:
    with np.load(path) as data:
        train, test = (_images(data[f"{part}_images"], data[f"{part}_labels"], brightest) for part in ("train", "test"))
    return train, test


def digits(_: Path) -> tuple[Images, Images]:
    data = load_digits()
    images = _images(data.images, data.target, 16)
    return images.take(slice(-500)), images.take(slice(-500, None))


def fashion_mnist(folder: Path) -> tuple[Images, Images]:
    return _idx_pair(folder, "train"), _idx_pair(folder, "t10k")


def mnist_to_qmnist(folder: Path) -> tuple[Images, Images]:
    # The first sixth of QMNIST's test set is MNIST's own. Its labels have eight columns, and the class comes first.
    labels = read_idx(folder / "qmnist-test-labels-idx2-int")[:, 0]
    test = _images(read_idx(folder / "qmnist-test-images-idx3-ubyte"), labels)
    return _idx_pair(folder, "train"), test.take(slice(len(labels) // 6, None))


def cifar10_to_cifar10_1(folder: Path) -> tuple[Images, Images]:
    files = [folder / "cifar-10-batches-py" / f"data_batch_{number}" for number in range(1, 6)]
    batches = [pickle.loads(file.read_bytes(), encoding="bytes") for file in files]
    pixels, labels = (np.concatenate([batch[key] for batch in batches]) for key in (b"data", b"labels"))
    test_pixels, test_labels = (np.load(folder / f"cifar10.1_v6_{part}.npy") for part in ("data", "labels"))
    return _images(pixels.reshape(-1, 3, 32, 32), labels), _images(test_pixels.transpose(0, 3, 1, 2), test_labels)


def imagenet_to_v2(folder: Path, transform: Callable) -> tuple[datasets.ImageFolder, datasets.ImageFolder]:
    """ImageNet's validation set in one folder for each WordNet id, and ImageNetV2 in one for each class number."""
    shifted = datasets.ImageFolder(folder / "imagenetv2-matched-frequency-format-val", transform)
    # Folders sort as text, which puts "10" before "2".
    shifted.target_transform = [int(name) for name in shifted.classes].__getitem__
    return datasets.ImageFolder(folder / "imagenet" / "val", transform), shifted


LOADERS: dict[str, Callable[[Path], tuple[Images, Images]]] = {
    "usps": lambda folder: _npz(folder / "usps.npz", 255),
    "optdigits": lambda folder: _npz(folder / "optdigits.npz", 16),
    "digits": digits,
    "cifar10": cifar10_to_cifar10_1,
    "mnist": mnist_to_qmnist,
}
