"""The plan where no comparison shows the rows: take output and target as they are, and warn if that is in doubt."""

from lightning_robust_cp._tasks.shapes import AmbiguousClassDim, LabelledOutputs
from ..compare.layout import is_binary, main_entry
from ..compare.leaks import depends_on_target
from ..compare.pair import Pair
from ..errors import advise, ask
from ..follow.scale import Scale, output_scale, target_scale
from ..reading import Reading
from ..record.graph import Node, ancestry, ends_in_scalar
from ..record.known import Compares
from .meetings import doubt_at_meetings, doubt_before_leaving, meetings_of
from .output import Output, are_probabilities, returned_output, rows_of
from .search import could_be_labels, could_be_targets, find_output, find_target_key, fitting_entries
from .step import Plan, Step


def _checked_rows(step: Step, output: Output, target: Node) -> LabelledOutputs:
    try:
        return rows_of(output.node, target, step.hints.task, step.hints.class_dim)
    except AmbiguousClassDim:
        raise
    except ValueError:
        raise ask(
            f"found predictions {tuple(output.node.shape)} in {output.description} and a target {tuple(target.shape)}, "
            "whose shapes do not match. It takes (n, classes) with (n,), (n, tokens, classes) with (n, tokens), and "
            "(n, classes, h, w) with (n, h, w). An axis of samples must be averaged first",
            [{"target_key": key} for key in fitting_entries(step, output.node)] + [{"task": "regression"}],
        ) from None


def _doubt(step: Step, output: Output, target: Node, rows: LabelledOutputs) -> tuple[bool, str | None]:
    """Whether the step judges the output by the target, and what completes "the step ..." if that is in doubt."""
    if step.returned.target is not None and output.source == "step":
        return True, None  # the user has said all there is to say
    # The loss may have been computed inside the model, from the values that its output was made of.
    roots = [output.node, *(call.node for call in output.node.layers if call.node and output.source == "model")]
    meetings = {root: meetings_of(root, step.recording) for root in roots}
    is_compared = any(meetings.values()) or (output.node.is_in_loss and output.source == "model")
    if is_compared and not could_be_targets(rows, step.hints.task, step.hints):
        raise ask("knows no loss in this step, whose targets are no labels for the columns of the model's output")
    for root in roots:
        sides = [side for side, other, _ in meetings[root] if target in ancestry(other)]
        if not sides:
            continue
        doubt = doubt_at_meetings(root, target, step.recording, may_change_output=step.hints.columns is not None)
        if all(side.entries - root.entries - target.entries for side in sides):  # the target may be a mere weight
            doubt = doubt or "compares that output with another entry of the batch first"
        # The output of a regression may be anything that its loss makes of it, such as the logarithm of a rate.
        is_unknown = any(side.is_float for side in sides) and rows.preds.shape[1] == 1 and not is_binary(rows.target)
        known = {found.compares for found in step.recording.comparisons if found.target is target}
        # A binary loss on soft targets leaves open whether they are labels, or values for the sigmoid to estimate.
        is_named = output.source != "model" or bool(known - {Compares.LOGITS, Compares.PROBABILITIES})
        if doubt is None and is_unknown and not is_named:
            doubt = "compares them in a way that it does not know"
        # The entry may be a level, in a batch that the step skips once it has made its predictions.
        return step.target(step.hints.target_key) is not None or any(map(ends_in_scalar, sides)), doubt
    is_judged_by_other = any(ends_in_scalar(result) for _, _, result in meetings[output.node])
    if step.hints.target_key is None and (is_judged_by_other or any(fitting_entries(step, output.node).values())):
        return False, "compares that output with another entry of the batch"
    return False, None if output.source == "step" else doubt_before_leaving(output.node, target, step)


def _has_seen_target(output: Node, target: Node, step: Step, has_classes: bool) -> bool:
    """As the output of a model that gives each row's loss has. Only the first batch shows what a model is given."""
    if target.shape[1:].numel() == 1 and target in output.given_entries:
        return True
    can_tell = has_classes or any(given.entries for given in step.recording.model_inputs)
    return can_tell and depends_on_target(output, target, has_classes=has_classes)


def _returned_scale(target: Node, has_classes: bool) -> Scale | None:
    """None for labels, which a step may return in any of their forms."""
    entry = main_entry(target)
    return None if entry is None or has_classes else target_scale(entry, target)


def uncompared_plan(step: Step, judge: Pair | None = None) -> Plan:
    """Raises a `Question` if the output or the target cannot be found, or their shapes do not match.

    A `judge` is a comparison on those same values, which shows what they are.
    """
    target_key = step.hints.target_key
    target = step.target(target_key)
    output = returned_output(step) or find_output(step, target)
    if target is None:
        target_key = find_target_key(step, output.node)
        target = step.target(target_key)
        assert target is not None
    rows = _checked_rows(step, output, target)
    columns = rows.preds.shape[1]
    is_alike = judge is not None and judge.scores.shape.numel() == output.node.shape.numel()
    task = step.hints.task or (judge.layout.task if judge and is_alike else None)
    has_classes = columns > 1 or is_binary(rows.target) if task is None else task.has_classes
    is_judged, doubt = _doubt(step, output, target, rows)
    if doubt is not None and task is None and not target.is_float and not could_be_labels(rows, step.hints):
        raise ask(f"knows no loss in this step, which {doubt}. The usual target holds no labels for that output")
    reading = Reading(
        source=output.source,
        heads=output.node.head_names,
        scale=output_scale(output.node, of_classes=has_classes),
        target_scale=Scale() if step.returned.target is None else _returned_scale(target, has_classes),
        probabilities=are_probabilities(output, rows.preds, judge) if has_classes else None,
        is_judged=is_judged,
        score="cqr" if judge and is_alike and judge.columns > 1 and not has_classes else None,
    )
    plan = Plan(reading, task, output.description, tap=output.tap, target_key=target_key)
    plan.class_dim = rows.class_dim or step.hints.class_dim
    if _has_seen_target(output.node, target, step, has_classes):
        plan.warnings.append(advise(f"takes the predictions from {output.description}, but they depend on the target"))
    elif doubt is not None:
        cause = f"knows no loss in this step, so it takes {output.description} and the target as they are"
        plan.warnings.append(advise(f"{cause}. But the step {doubt}, so the figures may be wrong"))
    return plan
