"""Reading and writing the files that hold a calibration: saved predictors, and Lightning checkpoints."""

import io
import pickle
import zipfile
from contextlib import suppress
from copy import deepcopy
from typing import IO

import torch

from lightning_robust_cp import _paths
from lightning_robust_cp._paths import PathLike
from lightning_robust_cp.predictor._fingerprint import Fingerprint, fingerprint, matches
from lightning_robust_cp.predictor._storage import CALLBACK_FORMAT, PREDICTOR_FORMAT, StoredState, check_version

RECALIBRATE = "`trainer.validate(model, datamodule=..., ckpt_path=...)`"

# Where the folder of a sharded checkpoint has the callbacks' states: under FSDP, ZeRO 1 and 2, and ZeRO 3.
_FILES_IN_FOLDER = (
    "meta.pt",
    "checkpoint/mp_rank_00_model_states.pt",
    "checkpoint/zero_pp_rank_0_mp_rank_00_model_states.pt",
)


def write_state(state: StoredState, path: PathLike) -> None:
    content = io.BytesIO()
    torch.save(state, content)
    _paths.write(path, content.getvalue())


def _file_in_folder(folder: PathLike) -> str:
    paths = [_paths.join(folder, name) for name in _FILES_IN_FOLDER]
    return next((path for path in paths if _paths.exists(path)), paths[0])


def _can_be_mapped(file: IO[bytes]) -> bool:
    """torch maps only archives, and would take compressed ones for plain."""
    try:
        with zipfile.ZipFile(file) as archive:
            return all(entry.compress_type == zipfile.ZIP_STORED for entry in archive.infolist())
    except zipfile.BadZipFile:
        return False
    finally:
        file.seek(0)


def load_file(path: PathLike, weights_only: bool) -> object:
    """What a torch file, or the folder of a sharded checkpoint, holds.

    The tensors of a local file are mapped, and so are read only where they are used. Copy any that are to be kept.
    """
    if _paths.is_folder(path):
        path = _file_in_folder(path)
    with _paths.open_to_read(path) as file:
        try:
            local = _paths.local_path(path)
            if local is not None and _can_be_mapped(file):
                with suppress(RuntimeError, OSError):  # some file systems cannot map
                    return torch.load(local, map_location="cpu", weights_only=weights_only, mmap=True)
            return torch.load(file, map_location="cpu", weights_only=weights_only)
        except Exception as error:
            if isinstance(error, pickle.UnpicklingError) and zipfile.is_zipfile(file):
                raise ValueError(
                    f"{path} holds Python objects besides tensors, and opening it could run code. If you trust it, "
                    "use `RobustPredictor.load(path, weights_only=False)`, or `robust-cp report --trust`."
                ) from error
            raise ValueError(
                f"{path} is truncated, damaged, or not a torch file. Copy it again, or pass a checkpoint or a file "
                "from `RobustPredictor.save`."
            ) from error


def callback_states(checkpoint: StoredState) -> list[StoredState]:
    """What each RobustConformalCallback left in a checkpoint."""
    states = checkpoint.get("callbacks", {}).values()
    ours = [state for state in states if isinstance(state, dict) and state.get("format") == CALLBACK_FORMAT]
    for state in ours:
        check_version(state)
    return ours


def fingerprint_of_checkpoint(checkpoint: StoredState, state: StoredState) -> Fingerprint:
    """Of the weights in it. Where they lie elsewhere, the callback's `state` has recorded their fingerprint."""
    if "state_dict" in checkpoint:
        return fingerprint(checkpoint["state_dict"])
    return state.get("saved_fingerprint", {})


def read_state(path: PathLike, prefix: str | None, weights_only: bool) -> StoredState:
    """The state in a saved predictor or a checkpoint: `predictor`, and from a checkpoint the callback's other keys."""
    return state_in(load_file(path, weights_only), path, prefix)


def state_in(content: object, path: PathLike, prefix: str | None) -> StoredState:
    """As `read_state`, from what `load_file` gave. It is a copy, which a later write to the file cannot change."""
    if isinstance(content, dict) and content.get("format") == PREDICTOR_FORMAT:
        check_version(content)
        return {"predictor": deepcopy(content)}
    if not isinstance(content, dict) or not {"state_dict", "pytorch-lightning_version"} & content.keys():
        raise ValueError(f"{path} is neither a Lightning checkpoint nor a file from `RobustPredictor.save`.")
    states = {state["prefix"]: state for state in callback_states(content)}
    fix = f"Run {RECALIBRATE} with the callback, then `callback.predictor.save(path)`."
    if not states:
        raise ValueError(f"{path} holds no calibration: it was saved without a RobustConformalCallback. {fix}")
    if prefix is None and len(states) == 1:
        (prefix,) = states
    if prefix not in states:
        raise ValueError(f"{path} holds calibrations with the prefixes {sorted(states)}. Choose one with `prefix`.")
    state = states[prefix]
    if state["predictor"] is None:
        raise ValueError(f"{path} holds no usable calibration. {state['problem']} {fix}")
    if not matches(state["fingerprint"], fingerprint_of_checkpoint(content, state)):
        raise ValueError(f"The calibration in {path} is stale: it was made for other weights than those saved. {fix}")
    return deepcopy(state)
