"""Finds images in folders as people keep them."""

from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import torch
from lightning.pytorch.utilities import rank_zero_warn
from PIL import Image
from torch.utils.data import Dataset

from lightning_robust_cp import _paths
from lightning_robust_cp.demo._images import is_image, read_image

_FOLDER_NAMES = {"val": ("val", "valid", "validation")}
_UNLABELLED = -100


def _is_hidden(name: str) -> bool:
    """Whether an operating system or a notebook left it behind."""
    return name.startswith(".") or name == "__MACOSX"


def subfolders(folder: str) -> list[str]:
    system, inner = _paths.locate(folder)
    names = (PurePosixPath(entry).name for entry in system.ls(inner, detail=False))
    return sorted(name for name in names if not _is_hidden(name) and system.isdir(f"{inner}/{name}"))


def find_part(root: str, part: str) -> str | None:
    """The folder in `root` for `"train"`, `"val"`, `"test"` or `"predict"`, in any letter case."""
    found = [name for name in subfolders(root) if name.lower() in _FOLDER_NAMES.get(part, (part,))]
    if len(found) > 1 and part not in found:
        raise ValueError(f"{root} has the folders {found}, and each could be `{part}`. Keep one of them.")
    if len(found) > 1:
        rank_zero_warn(f"{root} has the folders {found}. Only `{part}` is used.")
        found = [part]
    return _paths.join(root, found[0]) if found else None


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """The files under a folder. It follows links, but enters no folder twice."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if not _is_hidden(entry.name):
            yield from _walk(entry, visited) if entry.is_dir() else [entry]


def _relative_files(folder: str) -> list[tuple[str, ...]]:
    """The parts of the path of each file under `folder`, in order."""
    system, inner = _paths.locate(folder)
    if _paths.is_url(folder):
        found = [PurePosixPath(name).relative_to(inner).parts for name in system.find(inner)]
        return sorted(parts for parts in found if not any(map(_is_hidden, parts)))
    top = Path(inner)
    above = {top.resolve(), *top.resolve().parents, *(parent.resolve() for parent in top.parents)}
    return [path.relative_to(top).parts for path in _walk(top, above - {top.resolve()})]


class ImageFiles(Dataset):
    """The images under a folder. With `classes`, each one's label is the name of the subfolder that it is in."""

    def __init__(
        self, folder: str, classes: list[str] | None, transform: Callable[[Image.Image], torch.Tensor]
    ) -> None:
        images: list[tuple[str, ...]] = []
        skipped: list[tuple[str, ...]] = []
        for parts in _relative_files(folder):
            (images if is_image(parts[-1]) else skipped).append(parts)
        if not images:
            raise ValueError(f"There are no images in {folder}. Expected files such as {folder}/CLASS/NAME.jpg.")
        if skipped:
            count = "1 file that is no image" if len(skipped) == 1 else f"{len(skipped)} files that are no images"
            rank_zero_warn(f"Skipped {count} in {folder}, such as {'/'.join(skipped[0])}.")
        paths = [_paths.join(folder, *parts) for parts in images]
        self.files = paths if _paths.is_url(folder) else [Path(path) for path in paths]
        self.relative_paths = ["/".join(parts) for parts in images]
        self.transform = transform
        self.labels = [_UNLABELLED] * len(images)
        if classes is not None:
            number = {name: label for label, name in enumerate(classes)}
            if unknown := sorted({parts[0] for parts in images} - set(classes)):
                raise ValueError(
                    f"{folder} holds {unknown[:5]}, which are no class folders of `train`. Move or rename them."
                )
            self.labels = [number[parts[0]] for parts in images]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return self.transform(read_image(self.files[index])), self.labels[index]
