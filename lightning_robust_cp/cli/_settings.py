"""The settings that a checkpoint was made with, as defaults for the command."""

import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp.cli._allowed import checks_for
from lightning_robust_cp.demo._model import SETTINGS_KEY
from lightning_robust_cp.predictor._files import callback_states, load_file
from lightning_robust_cp.predictor._storage import StoredState
from lightning_robust_cp.scores._registry import BY_NAME, describe_score

Section = dict[str, Any]

_MODEL_SETTINGS = ("name", "learning_rate", "model_kwargs")
_SET_OPTIONS = ("alpha", "delta", "confidence", "non_empty", "seed")
# The stored calibration works without a user's own code for these, or asks for it when it is needed.
_REPLACEABLE = ("robust_cp.rho", "robust_cp.score", "robust_cp.divergence")


class StoredSettings(NamedTuple):
    """By the sections of a config. Of the `data`, a checkpoint of format version 1 knows only the class names."""

    model: Section
    data: Section
    robust_cp: Section


def _callback_settings(state: StoredState) -> Section:
    """What a calibration itself tells of the callback that made it."""
    settings = {"prefix": state["prefix"]}
    predictor = state["predictor"]
    if predictor is None:
        return settings
    settings.update({name: predictor[name] for name in _SET_OPTIONS})
    settings["per_class"] = predictor["class_thresholds"] is not None
    if predictor["rho_source"] == "fixed":
        settings["rho"] = predictor["rho"]
    if predictor["divergence"] in NAMED:
        settings["divergence"] = predictor["divergence"]
    score = predictor["score"]
    if score["name"] in BY_NAME and describe_score(BY_NAME[score["name"]]()) == score:
        settings["score"] = score["name"]
    return settings


def load_checkpoint(path: str, weights_only: bool) -> StoredState:
    checkpoint = load_file(path, weights_only)
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{path} is no Lightning checkpoint. Pass a .ckpt file that `robust-cp fit` wrote.")
    return checkpoint


def _recorded(checkpoint: StoredState) -> StoredSettings:
    hyperparameters = checkpoint.get("hyper_parameters", {})
    model = {name: hyperparameters[name] for name in _MODEL_SETTINGS if name in hyperparameters}
    recorded = checkpoint.get(SETTINGS_KEY, {})
    data = recorded.get("data", {})
    callback = recorded.get("robust_cp") or {}
    states = callback_states(checkpoint)
    if states and not callback:
        callback = _callback_settings(states[0])
    if states and not data and states[0]["class_names"]:
        data = {"class_names": list(states[0]["class_names"])}
    return StoredSettings(model, dict(data), dict(callback))


def stored_settings(checkpoint: StoredState, path: str, is_given: Callable[[str], bool]) -> StoredSettings:
    """The settings of the checkpoint at `path` that are plain. `is_given` tells whether the user has set a flag.

    Raises:
        ValueError: If another one is needed, and the user has not given it.
    """
    settings = _recorded(checkpoint)
    checks = checks_for(path)
    for part, section in settings._asdict().items():
        for name, value in list(section.items()):
            flag = f"{part}.{name}"
            if flag not in checks:
                raise ValueError(
                    f"{path} has the unknown setting {flag!r}. Upgrade lightning-robust-cp, or train again."
                )
            if checks[flag](value):
                continue
            if flag not in _REPLACEABLE and not is_given(flag):
                shown = textwrap.shorten(repr(value), 120)
                raise ValueError(
                    f"{path} sets {flag} to {shown}, which could load code or files from elsewhere. If you trust it, "
                    f"pass --{flag} yourself."
                )
            del section[name]
    settings.model["pretrained"] = False
    return settings
