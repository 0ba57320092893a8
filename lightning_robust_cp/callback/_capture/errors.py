"""Questions and warnings for the user. Each begins with the callback's name."""

import json
from collections.abc import Sequence
from typing import TypeVar

RETURN_LINE = 'return {"preds": logits, "target": y}'
MASK_LINE = 'return {"preds": logits, "target": y, "mask": mask}'
EMBEDDINGS_LINE = 'return {"preds": logits, "target": y, "embeddings": features}'
PREDICT_LINE = 'return {"preds": logits}'
SPREAD_LINE = 'return {"preds": torch.stack([mean, deviation], dim=-1)}'

Fix = dict[str, str | int]  # arguments for the callback
Found = TypeVar("Found")


class CaptureError(ValueError):
    """The callback cannot read this step."""


class Question(CaptureError):
    """Any reading would be a guess. The message leaves out the `fixes`, which have yet to be tried."""

    cause = ""
    fixes: Sequence[Fix] = ()


def advise(cause: str, line: str = RETURN_LINE, tried: Sequence[Fix] = ()) -> str:
    """A message that offers a callback for each fix that was `tried`, and a `line` for the end of the step."""
    message = f"RobustConformalCallback {cause}. "
    if tried:
        message += "Each of these reads the batch:"
    for fix in tried:
        arguments = ", ".join(f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in fix.items())
        message += f"\n    RobustConformalCallback({arguments})"
    message += "\nOr return" if tried else "Return"
    return f"{message} the values that you mean from your step, under your own names for them:\n    {line}"


def ask(cause: str, fixes: Sequence[Fix] = (), line: str = RETURN_LINE) -> Question:
    question = Question(advise(cause, line))
    question.cause = cause
    question.fixes = fixes
    return question


def required(found: Found | None) -> Found:
    """Something that an earlier batch had."""
    if found is None:
        raise ask("could follow the predictions and their targets in one batch, but not in a later one")
    return found


def fix_for_head(name: str) -> Fix:
    """A callback for one of several heads, which can stand beside those for the others."""
    return {"prefix": f"robust_cp_{name}", "preds_layer": name}


SEVERAL_HEADS = "found several plausible heads, and never pools them. Add a callback for each that you want"
