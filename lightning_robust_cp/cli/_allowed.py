"""Which settings of a checkpoint the command takes on its word.

The parser would import and build any class that a setting names, and timm and fsspec follow names to hubs, folders and
servers. So only known settings with plain values pass.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, get_args

import timm

from lightning_robust_cp import RobustConformalCallback, _paths, scores, shift
from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp.calibration._options import EstimatorName
from lightning_robust_cp.scores._registry import BY_NAME

Check = Callable[[Any], bool]

# The first three ask the parser to build something, and the others ask timm to open something.
_ACTIVE_KEYS = re.compile("class_path|init_args|dict_kwargs|pretrained.*|checkpoint_path|cache_dir")


def _is_number(value: object) -> bool:
    return value is None or isinstance(value, int | float)


def _is_word(value: object) -> bool:
    """Without dots, slashes or brackets, it is neither a path, nor an import, nor YAML that holds one."""
    return isinstance(value, str) and re.fullmatch(r"[\w-]*", value) is not None


def _is_plain(value: object) -> bool:
    """Numbers and words, alone or in lists and dicts."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        are_keys_plain = all(_is_word(key) and not _ACTIVE_KEYS.fullmatch(key) for key in value)
        return are_keys_plain and _is_plain(list(value.values()))
    return _is_number(value) or _is_word(value)


def _is_name(value: object) -> bool:
    """For an option that takes only text or a position, so that the parser makes nothing else of it."""
    return _is_number(value) or isinstance(value, str)


def _are_names(value: object) -> bool:
    return value is None or (isinstance(value, list) and all(isinstance(name, str) for name in value))


def _are_numbers(value: object) -> bool:
    return isinstance(value, list | tuple) and all(map(_is_number, value))


def _is_one_of_ours(value: object, module: Any) -> bool:
    """Whether it describes a public class of `module`, with plain arguments."""
    if not isinstance(value, dict) or not value.keys() <= {"class_path", "init_args"}:
        return False
    paths = [f"{module.__name__}.{name}" for name in module.__all__]
    arguments = value.get("init_args", {})
    return value.get("class_path") in paths and isinstance(arguments, dict) and _is_plain(arguments)


def _is_built_in_model(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(r"[\w.-]+", name) is not None and timm.is_model(name)


def _is_beside(root: object, checkpoint: str) -> bool:
    """Whether the folder is local, or in the store that the user has pointed to for the checkpoint."""
    if not isinstance(root, str):
        return root is None
    if not _paths.is_url(root):
        return True
    protocol, _, host, *_ = _paths.as_text(root).split("/")
    is_in_same_store = _paths.as_text(checkpoint).startswith(f"{protocol}//{host}/")
    return "::" not in root and (protocol == "file:" or is_in_same_store)


def checks_for(checkpoint: str) -> dict[str, Check]:
    """The check of each known setting, by its flag. `checkpoint` is the path of the file."""
    callback: dict[str, Check] = dict.fromkeys(inspect.signature(RobustConformalCallback).parameters, _is_number)
    callback.update(dict.fromkeys(("preds_layer", "embeddings_layer"), _is_name))
    callback.update(dict.fromkeys(("target_key", "covariates_key", "group_key", "strata_key", "weight_key"), _is_name))
    callback.update(
        rho=lambda rho: _is_number(rho) or rho in get_args(EstimatorName) or _is_one_of_ours(rho, shift),
        score=lambda score: score in (None, *BY_NAME) or _is_one_of_ours(score, scores),
        divergence=lambda divergence: divergence in tuple(NAMED),
        task=lambda task: task is None or _is_word(task),
        prefix=lambda prefix: isinstance(prefix, str) and ".." not in prefix,  # it becomes part of a path
        class_names=_are_names,
    )
    return {
        "model.name": _is_built_in_model,
        "model.learning_rate": _is_number,
        "model.model_kwargs": lambda kwargs: kwargs is None or (isinstance(kwargs, dict) and _is_plain(kwargs)),
        "data.root": lambda root: _is_beside(root, checkpoint),
        "data.class_names": _are_names,
        **dict.fromkeys(("data.mean", "data.std"), _are_numbers),
        **dict.fromkeys(("data.image_size", "data.val_fraction", "data.seed"), _is_number),
        **{f"robust_cp.{name}": check for name, check in callback.items()},
    }
