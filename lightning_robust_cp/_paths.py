"""Every file that the package reads or writes. A path may be local, or any URL that fsspec knows."""

import os
import re
import uuid
from pathlib import Path
from typing import IO, Any

PathLike = str | os.PathLike[str]


def as_text(path: PathLike) -> str:
    """The path or URL. `pathlib` turns `s3://bucket` into `s3:/bucket`, which is undone here."""
    return re.sub(r"^([a-z][a-z0-9]+):/(?!/)", r"\1://", os.fspath(path))


def is_url(path: PathLike) -> bool:
    return "://" in as_text(path)


def locate(path: PathLike) -> tuple[Any, str]:
    """The fsspec file system, and the path within it."""
    import fsspec

    if is_url(path):
        return fsspec.core.url_to_fs(as_text(path))
    return fsspec.filesystem("file"), Path(path).expanduser().absolute().as_posix()


def join(folder: PathLike, *names: str) -> str:
    if is_url(folder):
        return "/".join([as_text(folder).removesuffix("/"), *names])
    return os.path.join(folder, *names)


def exists(path: PathLike) -> bool:
    system, inner = locate(path)
    return system.exists(inner)


def is_folder(path: PathLike) -> bool:
    system, inner = locate(path)
    return system.isdir(inner)


def are_same(first: PathLike, second: PathLike) -> bool:
    system, inner = locate(first)
    other_system, other = locate(second)
    if is_url(first) or is_url(second):
        return system is other_system and inner == other
    return os.path.exists(inner) and os.path.exists(other) and os.path.samefile(inner, other)


def open_to_read(path: PathLike) -> IO[bytes]:
    system, inner = locate(path)
    return system.open(inner, "rb")


def write(path: PathLike, content: bytes) -> None:
    """Make missing folders, and replace the file in one step, so that a failure leaves the old one whole."""
    system, inner = locate(path)
    system.makedirs(inner.rpartition("/")[0] or "/", exist_ok=True)
    if is_url(path):  # an object store shows a file only once it is complete
        system.pipe_file(inner, content)
        return
    temporary = Path(inner).with_name(f".{uuid.uuid4().hex}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(inner)
    finally:
        temporary.unlink(missing_ok=True)
