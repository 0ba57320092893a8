"""Tries the fixes that a question proposes on the recorded batch. Only those that read it are offered."""

from lightning_robust_cp._tasks import TASKS
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.callback._capture.errors import Fix, Question, advise
from lightning_robust_cp.callback._capture.plan.order import find_pairs, make_plan
from lightning_robust_cp.callback._capture.plan.step import Hints, Step
from lightning_robust_cp.callback._capture.plan.uncompared import could_be_targets
from lightning_robust_cp.callback._capture.take.selection import select


def _hints_with(fix: Fix, step: Step, hints: Hints) -> Hints:
    layers = {call.name: call.module for call in step.recording.calls if call.module is not None}
    return hints._replace(
        preds_layer=layers[str(fix["preds_layer"])] if "preds_layer" in fix else hints.preds_layer,
        target_key=fix.get("target_key", hints.target_key),
        task=TASKS[str(fix["task"])] if "task" in fix else hints.task,
    )


def _working(fix: Fix, step: Step, hints: Hints) -> list[Fix]:
    """The fix if it gives rows with no warning. If it only leads to another question, those that answer both."""
    try:
        changed = _hints_with(fix, step, hints)
        plan = make_plan(step, changed, find_pairs(step, changed, None), None)
        rows = [LabelledOutputs(selection.preds, selection.target) for selection in select(step, plan)]
    except Question as question:
        further = [other for other in question.fixes if fix.keys().isdisjoint(other)]
        return [found for other in further for found in _working({**fix, **other}, step, hints)]
    except (ValueError, RuntimeError, KeyError, AssertionError):  # the last: a value that was not kept
        return []
    is_guess = "task" in fix and not (rows[0].target.is_floating_point() and rows[0].preds.shape[1] == 1)
    are_usable = all(could_be_targets(part, changed._replace(task=plan.task)) for part in rows)
    return [fix] if are_usable and not is_guess and not plan.warnings else []


def with_tried_fixes(question: Question, step: Step, hints: Hints) -> Question:
    """A fix keeps what the user has named, so that it works when it is pasted."""
    named: Fix = {} if hints.target_key is None else {"target_key": hints.target_key}
    for call in [] if hints.preds_layer is None else step.recording.calls_of(hints.preds_layer)[:1]:
        named["preds_layer"] = call.name
    tried = [found for fix in question.fixes for found in _working({**named, **fix}, step, hints)]
    return Question(advise(question.cause, tried=tried)) if tried else question
