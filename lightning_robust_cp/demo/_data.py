"""scikit-learn's bundled digits, or a user's own image folders."""

from functools import partial
from pathlib import Path

import lightning.pytorch as pl
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Dataset, TensorDataset
from torchvision import transforms

from lightning_robust_cp import _paths
from lightning_robust_cp._checks import check_fraction, check_integer
from lightning_robust_cp._extras import require
from lightning_robust_cp.demo._folders import ImageFiles, find_part, subfolders
from lightning_robust_cp.demo._split import split_by_path, split_by_position

_TEST_DIGITS = 500
_PARTS_OF_STAGE = {"fit": ("train", "val"), "validate": ("val",), "test": ("test",), "predict": ("predict",)}


class ImageDataModule(pl.LightningDataModule):
    """Images for `TimmClassifier`.

    Args:
        root: A folder with `train/CLASS/IMAGE`, and optionally `val` and `test` alike and unlabelled `predict`.
            For prediction alone, any folder of images. By default scikit-learn's digits, whose last 500 rows are the
            test set: a real shift.
        image_size: The side length that images are resized and cropped to.
        batch_size: Images in a batch.
        val_fraction: The share of `train` that is held out where there is no `val`. Each file's path decides.
        num_workers: Processes that load data.
        seed: For the held-out split.
        mean: Subtracted from each channel of folder images. The default is ImageNet's.
        std: Each channel of folder images is divided by it.
        class_names: The classes, in the order of the model's outputs. By default the folders in `train`, sorted.
    """

    _splits_by_position = False  # `TimmClassifier` sets it for weights that were trained on such a split

    def __init__(
        self,
        root: str | None = None,
        image_size: int = 32,
        batch_size: int = 64,
        val_fraction: float = 0.4,
        num_workers: int = 0,
        seed: int = 0,
        mean: tuple[float, float, float] = (0.485, 0.456, 0.406),
        std: tuple[float, float, float] = (0.229, 0.224, 0.225),
        class_names: list[str] | None = None,
    ) -> None:
        super().__init__()
        self.root: Path | str | None = root
        if root is not None and not _paths.is_url(root):
            self.root = Path(root).expanduser()
        self.image_size = check_integer("image_size", image_size, 1)
        self.seed = seed
        self.val_fraction = check_fraction("val_fraction", val_fraction)
        self.mean = mean
        self.std = std
        self._loader = partial(DataLoader, batch_size=batch_size, num_workers=num_workers)
        steps = transforms.Resize(image_size), transforms.CenterCrop(image_size), transforms.ToTensor()
        self._transform = transforms.Compose([*steps, transforms.Normalize(mean, std)])
        if self.root is not None and not _paths.is_folder(self.root):
            raise ValueError(f"There is no folder {self.root}. Set `root` to the folder that holds your images.")
        self.class_names = self._find_classes() if class_names is None else list(class_names)
        self.num_classes = len(self.class_names)
        self._datasets: dict[str, Dataset] = {}

    def _folder(self, part: str) -> str | None:
        return None if self.root is None else find_part(str(self.root), part)

    def _find_classes(self) -> list[str]:
        if self.root is None:
            return [str(digit) for digit in range(10)]
        train = self._folder("train")
        names = [] if train is None else subfolders(train)
        if len(names) < 2:
            wanted = train or _paths.join(self.root, "train")
            raise ValueError(f"`root` must hold a folder for each class in {wanted}, and at least two.")
        return names

    def _part(self, name: str) -> Dataset:
        if self.root is not None:
            folder = self._folder(name)
            if folder is None:
                raise ValueError(f"There is no folder `{name}` in {self.root}. Put the images in {name}/CLASS/ there.")
            return ImageFiles(folder, None if name == "predict" else self.class_names, self._transform)
        digits = require("sklearn.datasets", "demo").load_digits()
        rows = slice(-_TEST_DIGITS) if name == "train" else slice(-_TEST_DIGITS, None)
        images = torch.from_numpy(digits.images[rows]).float()[:, None] / 8 - 1
        images = F.interpolate(images, self.image_size, mode="bilinear").expand(-1, 3, -1, -1)
        return TensorDataset(images, torch.from_numpy(digits.target[rows]).long())

    def _read(self, part: str) -> dict[str, Dataset]:
        """The dataset of `part`, by name. Where `val` is held out from `train`, one listing gives both."""
        if part == "predict" and not self._folder("predict"):
            if self.root is None or self._folder("test") or self._folder("train"):
                return {part: self._part("test")}
            return {part: ImageFiles(str(self.root), None, self._transform)}
        if part in ("train", "val") and not self._folder("val"):
            images = self._part("train")
            if isinstance(images, ImageFiles) and not self._splits_by_position:
                train, val = split_by_path(images, self.val_fraction, self.seed)
            else:
                train, val = split_by_position(images, self.val_fraction, self.seed)
            return {"train": train, "val": val}
        return {part: self._part(part)}

    def _holds_out_files(self) -> bool:
        return self._folder("train") is not None and self._folder("val") is None

    def _split_by_position(self, wanted: bool) -> None:
        if wanted != self._splits_by_position:
            self._splits_by_position = wanted
            self._datasets = {}

    def _dataset(self, part: str) -> Dataset:
        datasets = self._datasets if part in self._datasets else self._read(part)
        return datasets[part]

    def setup(self, stage: str | None = None) -> None:
        """List the files that a stage needs, so that a wrong folder shows before anything runs."""
        self._datasets = {}
        for part in _PARTS_OF_STAGE.get(stage or "", ()):
            if part not in self._datasets:
                self._datasets.update(self._read(part))

    def train_dataloader(self) -> DataLoader:
        train = self._dataset("train")
        # Batch normalisation cannot train on a last batch of one image.
        ends_with_one = len(train) % self._loader.keywords["batch_size"] == 1  # type: ignore[arg-type]
        return self._loader(train, shuffle=True, drop_last=ends_with_one)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self._dataset("val"))

    def test_dataloader(self) -> DataLoader:
        return self._loader(self._dataset("test"))

    def predict_dataloader(self) -> DataLoader:
        return self._loader(self._dataset("predict"))
