"""Searches for the output and the target where no comparison shows them, and asks if there are several."""

from contextlib import suppress

from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from ..compare.layout import holds_labels
from ..containers import BatchKey, as_batch_key, describe_batch
from ..errors import SEVERAL_HEADS, Fix, Question, ask, fix_for_head
from ..record.graph import Call, Node
from ..record.layers import describe_layer
from .meetings import meetings_of
from .output import Output, handed_outputs, named_outputs, outermost, plain_output, rows_of, usual_keys
from .step import Hints, Step


def _why_no_output(heads: list[Call]) -> Question:
    if not heads:
        return ask("saw no layer of the model run, so it has no predictions")
    names = list(dict.fromkeys(head.name for head in heads))
    model = outermost(heads[0])
    whole_model: list[Fix] = [{"preds_layer": model.name}] if usual_keys(model) is not None else []
    # A model that gives one tensor has merged its heads or chosen among them, so none of them is the one to name.
    is_merged = all(outermost(head) is model for head in heads) and len(model.outputs) == 1
    if len(names) < len(heads):
        cause = f"saw the layer '{names[0]}' run {len(heads)} times in one batch, as in test-time augmentation"
        return ask(f"{cause}, and cannot tell which gives the predictions", whole_model if is_merged else [])
    if len(heads) > 1:
        return ask(SEVERAL_HEADS, whole_model if is_merged else [fix_for_head(name) for name in names])
    if heads[0].is_reweighted:
        return ask(f"found the last layer '{names[0]}', but the step applies further weights after it")
    cause = f"found the last layer '{names[0]}', but its output is not known to be the model's prediction"
    return ask(cause if model is heads[0] else f"{cause}: {describe_layer(model.name)} changes it further", whole_model)


def find_output(step: Step, target: Node | None) -> Output:
    """From the heads, without those of teachers, pictures and other extra passes."""
    recording = step.recording
    heads = recording.heads
    if target is not None and target.shape:
        heads = [head for head in heads if head.node and head.node.shape[:1] == target.shape[:1]] or heads
    met = {
        head: [side for side, _, _ in meetings_of(head.node, recording) if side.is_float] for head in heads if head.node
    }
    heads = [head for head in heads if met[head]] or heads
    if step.hints.preds_layer is not None:
        outputs = named_outputs(step.hints.preds_layer, recording)
        outputs = [output for output in outputs if not output.node.layers.isdisjoint(heads)] or outputs
        if len(outputs) != 1:
            raise ask(f"expected `preds_layer` to run once in each batch, but saw it {len(outputs)} times")
        return outputs[0]
    found = [output for head in heads for side in met[head] for output in handed_outputs(side, recording)]
    handed = {output.tap: output for output in found if output.node.layers.issuperset(heads)}
    output = plain_output(heads, recording) or (next(iter(handed.values())) if len(handed) == 1 else None)
    if output is None:
        raise _why_no_output(heads)
    return output


def could_be_labels(rows: LabelledOutputs, hints: Hints) -> bool:
    """Whether the targets name the columns. Negative labels, and 255, are common marks of padding."""
    counted = rows.target[(rows.target != 255) & (rows.target != (hints.ignore_index or 0))]
    return holds_labels(counted) and not (counted >= max(rows.preds.shape[1], 2)).any()


def could_be_targets(rows: LabelledOutputs, task: Task | None, hints: Hints) -> bool:
    return rows.preds.shape[1] == 1 or not (task is None or task.has_classes) or could_be_labels(rows, hints)


def fitting_entries(step: Step, output: Node) -> dict[BatchKey, bool]:
    """The `target_key` of each entry of the batch that could be the target, and whether the output meets it."""
    met = {entry for _, side, _ in meetings_of(output, step.recording) for entry in side.entries}
    task = step.hints.task
    found = {}
    for entry in step.recording.entries:
        with suppress(ValueError, RuntimeError):  # the second: it is sparse or nested
            if entry.keys and could_be_targets(rows_of(output, entry, task, step.hints.class_dim), task, step.hints):
                found[as_batch_key(entry.keys)] = entry in met
    return found


def find_target_key(step: Step, output: Node) -> BatchKey:
    """For a batch with no usual target: the one entry that the output meets."""
    entries = fitting_entries(step, output)
    met = [key for key, is_met in entries.items() if is_met]
    if len(met) != 1:
        cause = f"cannot tell which part of the batch is the target: it is {describe_batch(step.batch)}"
        raise ask(cause, [{"target_key": key} for key in met or entries])
    return met[0]
