"""Every file that the package reads or writes. A path may be local, or any URL that fsspec knows."""

import os
import re
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

PathLike = str | os.PathLike[str]


def as_text(path: PathLike) -> str:
    """The path or URL. `pathlib` turns `s3://bucket` into `s3:/bucket`, which is undone here."""
    text = re.sub(r"^(file|local):/(?!/)", r"\1:///", os.fspath(path))
    return re.sub(r"^([a-z][a-z0-9]+):/(?!/)", r"\1://", text)


def is_url(path: PathLike) -> bool:
    return "://" in as_text(path)


def locate(path: PathLike) -> tuple[Any, str]:
    """The fsspec file system, and the path within it."""
    import fsspec

    if is_url(path):
        return fsspec.core.url_to_fs(as_text(path))
    return fsspec.filesystem("file"), Path(path).expanduser().absolute().as_posix()


def _is_local(system: Any) -> bool:
    from fsspec.implementations.local import LocalFileSystem

    return isinstance(system, LocalFileSystem)


def local_path(path: PathLike) -> str | None:
    system, inner = locate(path)
    return inner if _is_local(system) else None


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
    if not (_is_local(system) and _is_local(other_system)):
        return system is other_system and inner == other
    return os.path.exists(inner) and os.path.exists(other) and os.path.samefile(inner, other)


def open_to_read(path: PathLike) -> IO[bytes]:
    system, inner = locate(path)
    return system.open(inner, "rb")


def _replace_local_file(file: Path, content: bytes) -> None:
    """The new file has the old one's mode from the start, so that nobody else can open it in between."""
    old = file.stat() if file.exists() else None
    mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
    temporary = file.with_name(f".{uuid.uuid4().hex}")
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as opened:
            opened.write(content)
            opened.flush()
            os.fsync(opened.fileno())
        if old is not None:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError, AttributeError):  # only root may give a file away, and Windows has no owners
                    os.chown(temporary, *owner)
            temporary.chmod(mode)  # the umask may have taken some of it
        temporary.replace(file)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, content: bytes) -> None:
    """Make missing folders, and replace the file in one step, so that a failure leaves the old one whole.

    A link stays a link, and the file that it points to keeps its mode.
    """
    system, inner = locate(path)
    if not _is_local(system):  # an object store shows a file only once it is complete
        system.makedirs(inner.rpartition("/")[0] or "/", exist_ok=True)
        system.pipe_file(inner, content)
    elif os.path.exists(inner) and not os.path.isfile(inner):  # a pipe or a device must not be replaced
        Path(inner).write_bytes(content)
    else:
        file = Path(inner).resolve()
        file.parent.mkdir(parents=True, exist_ok=True)
        _replace_local_file(file, content)
