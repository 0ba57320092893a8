"""The stored form of a calibration: tensors and builtins, under a format version."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from torch import Tensor

from lightning_robust_cp._checks import resolve_divergence
from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.divergences import NAMED, Divergence, DivergenceLike
from lightning_robust_cp._tasks import TASKS, make_scorer, variant_of
from lightning_robust_cp.predictor._calibration import Calibration, Cutoffs, SetOptions
from lightning_robust_cp.predictor._familiarity import EmbeddingSummary
from lightning_robust_cp.scores._registry import BY_NAME, Score, describe_score, resolve_score

FORMAT_VERSION = 3
PREDICTOR_FORMAT = "lightning_robust_cp.predictor"
CALLBACK_FORMAT = "lightning_robust_cp.callback"

StoredState = dict[str, Any]  # tensors and builtins, under the keys that docs/format.md lists

# Spelled out, so that renaming a field of `Calibration` cannot silently change the format.
_PLAIN_FIELDS = (
    "scores",
    "labels",
    "groups",
    "shares",
    "grouping",
    "difficulty",
    "is_sampled",
    "rho",
    "rho_source",
    "class_dim",
    "logits_inferred",
    "column_labels",
    "strata",
    "stratum_names",
    "weights",
)


@dataclass(frozen=True)
class AbsentFunction:
    """Stands in for a user's own divergence, which is needed only to compute new thresholds."""

    name: str

    def __call__(self, t: float) -> float:
        raise ValueError(
            f"This needs the predictor's divergence, {self.name}, and functions are not stored. "
            "Pass it when loading: `RobustPredictor.load(path, divergence=f)`."
        )


def to_state(calibration: Calibration) -> StoredState:
    scorer = calibration.scorer
    return {
        "format": PREDICTOR_FORMAT,
        "version": FORMAT_VERSION,
        **{name: getattr(calibration, name) for name in _PLAIN_FIELDS},
        **calibration.options.as_dict(),
        "rank": calibration.cutoffs.order,
        "class_thresholds": calibration.cutoffs.class_thresholds,
        "levels": calibration.cutoffs.levels,
        "task": scorer.task.name,
        "score": describe_score(scorer.score),
        "columns": scorer.columns,
        "probabilities": scorer.probabilities,
        "seed": scorer.seed,
        "divergence": calibration.divergence.name,
        "direction": None if calibration.direction is None else asdict(calibration.direction),
        "summary": None if calibration.summary is None else asdict(calibration.summary),
        "learned": scorer.learned,
    }


class OwnScoreNeeded(ValueError):
    """The calibration has a user's own score, which must be passed again."""


def check_version(state: StoredState) -> None:
    version = state.get("version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"The stored calibration has format version {version!r}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade lightning-robust-cp."
        )


def _migrated(state: StoredState) -> StoredState:
    """The state with the keys of the current version."""
    if state["version"] < 2:
        state = {
            **state,
            **dict.fromkeys(("groups", "shares", "grouping", "summary")),
            **dict.fromkeys(("ignore_nan", "per_target", "joint"), False),
            "per_class": state["class_thresholds"] is not None,
            "learned": {},
        }
    if state["version"] < 3:
        state = {
            **state,
            **dict.fromkeys(("is_sampled", "strata", "stratum_names", "weights", "levels")),
            "column_labels": {},
        }
    return state


def _with_too_few_groups_mended(calibration: Calibration) -> Calibration:
    """Version 2 stored one of the smallest scores as the threshold of a class or target with too few groups."""
    if calibration.groups is None:
        return calibration
    order, stored, _ = calibration.cutoffs
    is_changed = order > calibration.grouped.n
    if stored is not None and calibration.grouping is not None:
        fresh = replace(calibration, stored_cutoffs=None)
        if isinstance(calibration.divergence.f, AbsentFunction):  # the pooled order tells the level, or a higher one
            alpha = max(1 - order / (calibration.grouped.n + 1), 1e-12)
            fresh = replace(fresh.with_options(alpha=alpha), rho=0.0, divergence=NAMED["chi2"])
        assert fresh.cutoffs.class_thresholds is not None
        mended = stored.masked_fill(fresh.cutoffs.class_thresholds.isposinf(), math.inf)
        is_changed = not mended.equal(stored)
        calibration = replace(calibration, stored_cutoffs=Cutoffs(order, mended))
    if is_changed:
        warnings.warn(
            "This calibration has too few groups or examples, in all or for some class or target. The release that "
            "stored it gave those a finite threshold, which covered too little. It is now infinite. Calibrate again "
            "on more data.",
            stacklevel=4,
        )
    return calibration


def _on_cpu(value: Any) -> Any:
    """Checkpoints may have been mapped to any device."""
    if isinstance(value, Mapping):
        return {key: _on_cpu(part) for key, part in value.items()}
    return value.cpu() if isinstance(value, Tensor) else value


def _stored_score(stored: StoredState, given: Score | None) -> Score:
    name = stored["name"]
    if name in BY_NAME:
        return BY_NAME[name](**stored["options"])
    if given is None or describe_score(given)["name"] in BY_NAME:
        raise OwnScoreNeeded(
            f"The calibration was made with your own score, {name}, and code is not stored. "
            "Pass it as `score=`, to `RobustPredictor.load` or to the callback."
        )
    return resolve_score(given)


def _stored_divergence(name: str, given: DivergenceLike | None) -> Divergence:
    if name in NAMED:
        return NAMED[name]
    if given is None:
        return Divergence(name, AbsentFunction(name))
    return resolve_divergence(given)


def from_state(state: StoredState, score: Score | None, divergence: DivergenceLike | None) -> Calibration:
    """`score` and `divergence` stand in for a user's own, and are not used otherwise."""
    check_version(state)
    try:
        state = _on_cpu(_migrated(state))
        score = _stored_score(state["score"], score)
        task = variant_of(TASKS[state["task"]], per_target=state["per_target"], joint=state["joint"])
        assert task is not None
        scorer = make_scorer(task, score, state["columns"], state["probabilities"], state["seed"])
        calibration = Calibration(
            **{name: state[name] for name in _PLAIN_FIELDS},
            scorer=replace(scorer, learned=state["learned"]),
            summary=None if state["summary"] is None else EmbeddingSummary(**state["summary"]),
            options=SetOptions(**{field.name: state[field.name] for field in fields(SetOptions)}),
            divergence=_stored_divergence(state["divergence"], divergence),
            direction=None if state["direction"] is None else Direction(**state["direction"]),
            stored_cutoffs=Cutoffs(state["rank"], state["class_thresholds"], state["levels"]),
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"The stored calibration is incomplete ({error!r}). Calibrate and save it again.") from error
    return _with_too_few_groups_mended(calibration) if state["version"] == 2 else calibration


def to_pickled(calibration: Calibration) -> StoredState:
    """The form for `pickle`: the stored state, and the user's own code. It names no private class."""
    score = calibration.scorer.score
    return {
        "state": to_state(calibration),
        "score": None if type(score) in BY_NAME.values() else score,
        "divergence": getattr(calibration.divergence.f, "function", None),
    }


def from_pickled(pickled: StoredState | Calibration) -> Calibration:
    """An old pickle has been made a `Calibration` already."""
    if isinstance(pickled, Calibration):
        return pickled
    return from_state(pickled["state"], pickled["score"], pickled["divergence"])
