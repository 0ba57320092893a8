"""Opens the pickles of earlier releases, which name private modules, classes and attributes that have moved since.

This is the only place that knows the old names. Later pickles of a predictor hold its versioned state instead.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]

# Each old module, and where its names are now.
_MOVED = {
    "_core": {},
    "_core.record": {"Record": "_old_pickles._OldRecord"},
    "_core.scorer": {"Scorer": "_old_pickles._OldScorer"},
    "_core.storage": {"_AbsentFunction": "predictor._storage.AbsentFunction"},
    "callback._capture.scale": {"Scale": "callback._capture.follow.scale.Scale"},
    "functional._density_ratio": {"Histogram": "_math.density_ratio.Histogram"},
    "functional._directions": {"Direction": "_math.directions.Direction"},
    "functional._divergences": {
        "_UserFunction": "_math.divergences.UserFunction",
        **{name: f"_math.divergences.{name}" for name in ("Divergence", "_chi2", "_kl", "_tv")},
    },
}


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        moved = _MOVED[self.__name__.removeprefix(f"{_PACKAGE}.")]
        if name not in moved:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return _find(moved[name])


def register_old_modules() -> None:
    """Let `pickle` import the old modules. They load nothing until it asks for a name."""
    for name in _MOVED:
        sys.modules[f"{_PACKAGE}.{name}"] = _OldModule(f"{_PACKAGE}.{name}")


class _OldScorer:
    """Holds the attributes of a pickled scorer."""


class _OldRecord:
    """Holds the attributes of a pickled calibration."""


def _calibration_from(record: _OldRecord) -> object:
    """The old attributes are the keys of format version 1, apart from the objects that pickle kept whole."""
    old = vars(record)
    scorer = vars(old["scorer"])
    state = {
        **old,
        **scorer,
        "version": 1,
        "task": _find("_tasks.task_of_score")(scorer["score"]).name,
        "score": _find("scores._registry.describe_score")(scorer["score"]),
        "divergence": old["divergence"].name,
        "direction": None if old["direction"] is None else vars(old["direction"]),
    }
    return _find("predictor._storage.from_state")(state, scorer["score"], old["divergence"])


def upgrade_attributes(attributes: dict[str, Any], name: str) -> dict[str, Any]:
    """The pickled attributes of a predictor or a monitor, with its calibration under today's `name`."""
    if "_record" not in attributes:
        return attributes
    upgraded = {key: value for key, value in attributes.items() if key not in ("_record", "_threshold")}
    upgraded[name] = _calibration_from(attributes["_record"])
    return upgraded
