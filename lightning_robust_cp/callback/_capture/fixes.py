"""Tries the fixes that a question proposes on the recorded batch. Only those that read it are offered."""

from lightning_robust_cp._tasks import TASKS
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from .errors import Fix, Question, advise
from .plan.order import find_pairs, make_plan
from .plan.search import could_be_targets
from .plan.step import Step
from .record.graph import ends_in_scalar
from .take.selection import select


def _with_fix(fix: Fix, step: Step) -> Step:
    layers = {call.name: call.module for call in step.recording.calls if call.module is not None}
    hints = step.hints._replace(
        preds_layer=layers[str(fix["preds_layer"])] if "preds_layer" in fix else step.hints.preds_layer,
        target_key=fix.get("target_key", step.hints.target_key),
        task=TASKS[str(fix["task"])] if "task" in fix else step.hints.task,
    )
    return step._replace(hints=hints)


def _working(fix: Fix, step: Step) -> list[Fix]:
    """The fix if it gives rows with no warning. If it only leads to another question, those that answer both."""
    try:
        fixed = _with_fix(fix, step)
        plan = make_plan(fixed, find_pairs(fixed, None), None)
        rows = [LabelledOutputs(selection.preds, selection.target) for selection in select(fixed, plan)]
    except Question as question:
        further = [other for other in question.fixes if fix.keys().isdisjoint(other)]
        return [found for other in further for found in _working({**fix, **other}, step)]
    except (ValueError, RuntimeError, KeyError, AssertionError):  # the last: a value that was not kept
        return []
    is_guess = "task" in fix and not (rows[0].target.is_floating_point() and rows[0].preds.shape[1] == 1)
    is_lone_number = not plan.reading.is_judged and rows[0].preds.shape[1] == 1
    is_loss = is_lone_number and ends_in_scalar(fixed.output(plan.tap))
    are_usable = all(could_be_targets(part, plan.task, step.hints) for part in rows)
    return [fix] if are_usable and not (is_guess or is_loss or plan.warnings) else []


def with_tried_fixes(question: Question, step: Step) -> Question:
    """A fix keeps what the user has named, so that it works when it is pasted."""
    named: Fix = {} if step.hints.target_key is None else {"target_key": step.hints.target_key}
    for call in [] if step.hints.preds_layer is None else step.recording.calls_of(step.hints.preds_layer):
        named["preds_layer"] = call.name
    tried = [found for fix in question.fixes for found in _working({**named, **fix}, step)]
    return Question(advise(question.cause, tried=tried)) if tried else question
