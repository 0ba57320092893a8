"""Decides from a trace which layer is the head, or says what the user must add."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp.callback._trace import HEADS, Call, Trace, spoken, tensors_in

RETURN_LINE = 'return {"preds": logits, "target": y, "embeddings": features}'


class CaptureError(ValueError):
    """The callback cannot tell safely where predictions, embeddings or targets are."""

    @classmethod
    def asking(cls, cause: str, option: str | None = None) -> "CaptureError":
        alternative = (
            "" if option is None else f"\nor tell the callback where to look:\n    RobustConformalCallback({option})"
        )
        return cls(f"RobustConformalCallback {cause}. End your step with the line\n    {RETURN_LINE}{alternative}")


class Head(NamedTuple):
    """The head's call, and where the model hands its output to the step."""

    call: Call
    model: Call
    path: tuple[Any, ...]
    probabilities: bool


def _classifier_owner(calls: list[Call]) -> Call | None:
    """The enclosing timm model, if these are its classifiers. It may average several, as distilled models do."""
    for outer in calls[0].around:
        if hasattr(outer.module, "get_classifier") and all(outer in call.around for call in calls):
            classifier = outer.module.get_classifier()  # type: ignore[operator]
            parts = classifier if isinstance(classifier, tuple | list) else [classifier]
            members = {module for part in parts if isinstance(part, nn.Module) for module in part.modules()}
            if all(call.module in members for call in calls):
                return outer
    return None


def single_head(calls: list[Call], wanted: str, option: str) -> Call:
    """The one head among `calls`. `wanted` is what it is needed for, and `option` how to name that instead."""
    if not calls:
        raise CaptureError.asking(f"saw no layer of the model run, so it has no {wanted}")
    names = list(dict.fromkeys(call.name for call in calls))
    if len(names) < len(calls):
        raise CaptureError.asking(
            f"saw the layer '{names[0]}' run {len(calls)} times in one batch, as in test-time augmentation, and "
            f"cannot tell which gives the {wanted}"
        )
    if len(calls) > 1 and _classifier_owner(calls) is None:
        raise CaptureError.asking(
            f"found several plausible heads {names[:6]} and cannot tell which gives the {wanted}",
            option.format(names[0]),
        )
    return calls[0]


def _close(values: Tensor, expected: Tensor) -> bool:
    tolerance = 2e-2 if min(values.element_size(), expected.element_size()) < 4 else 1e-5
    return torch.allclose(values.float().flatten(), expected.float().flatten(), tolerance, tolerance, equal_nan=True)


def _as_probabilities(candidate: Tensor, logits: Tensor, class_dim: int) -> bool | None:
    """Whether `candidate` is `logits` as probabilities or still on a log scale, or None if it is something else."""
    if not candidate.is_floating_point() or candidate.numel() != logits.numel():
        return None
    if _close(candidate, logits):
        return False
    if logits.shape[class_dim] == 1:
        return True if _close(candidate, logits.sigmoid()) else None
    if _close(candidate, logits.log_softmax(class_dim)):
        return False
    return True if _close(candidate, logits.softmax(class_dim)) else None


def class_dim_of(call: Call) -> int:
    return -1 if isinstance(call.module, nn.Linear) else 1


def _outermost(call: Call) -> Call:
    return call.around[0] if call.around else call


def find_head(trace: Trace) -> Head:
    # A model that gives one tensor has merged its heads or chosen among them, so none of them is the one to name.
    models = {_outermost(call) for call in trace.unread}
    advice = next((model.name for model in models if len(models) == 1 and len(model.output) == 1), "{}")
    call = single_head(trace.unread, "predictions", f'preds_layer="{advice}"')
    if call.reweighted:
        raise CaptureError.asking(f"found the last layer '{call.name}', but the step applies further weights after it")
    owner, model = _classifier_owner(trace.unread), _outermost(call)
    if owner is not None or isinstance(call.module, HEADS):
        logits = next(tensor for _, tensor in tensors_in((owner or call).output))
        found = {path: _as_probabilities(tensor, logits, class_dim_of(call)) for path, tensor in model.output.items()}
        for probabilities in (False, True):
            for path, kind in found.items():
                if kind is probabilities:
                    return Head(call, model, path, probabilities)
    raise CaptureError.asking(
        f"found the last layer '{call.name}', but its output is not known to be the model's prediction"
        + (f": {spoken(model.name)} changes it further" if model is not call else ""),
        f'preds_layer="{model.name}"',
    )
