"""The tensors of a `predict_step` that may be the predictions, and how to get each to the calibrated scale."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..compare.layout import class_dim_of
from ..containers import Keys, tensors_in
from ..errors import required
from ..follow.recipe import follow_recipe
from ..follow.scale import Scale, is_after_sigmoid, output_path, output_scale
from ..plan.output import (
    are_close,
    holds_probabilities,
    named_outputs,
    outermost,
    output_of,
    plain_output,
    returned_output,
)
from ..plan.step import Step, Tap
from ..reading import Reading
from ..record.functions import JOINING
from ..record.graph import Node, before_reshaping, reachable
from ..record.recording import Recording
from .returned_rows import in_returned_order, in_returned_rows


class Candidate(NamedTuple):
    """A tensor of the first batch, and how to get it from a later step."""

    node: Node
    get: Callable[[Step], Node]
    is_returned: bool = False
    is_explicit: bool = False
    conversion: Scale = Scale()
    needs_link: bool = False
    is_by_recipe: bool = False
    class_dim: int | None = None  # if it has several dimensions after the first, and that is known


def _returned_at(keys: Keys, step: Step) -> Node:
    return step.recording.keep(required(dict(tensors_in(step.returned.whole)).get(keys)))


def _output_at(tap: Tap | None, calibration: Reading, step: Step) -> Node:
    return in_returned_rows(step.output(tap), step, calibration)


def all_candidates(step: Step, calibration: Reading) -> list[Candidate]:
    """The most explicit first. Of several passes of the model, only those that went into what the step returned."""
    recording = step.recording
    explicit = [Candidate(output.node, Step.output, True, True) for output in [returned_output(step)] if output]
    returned = [
        Candidate(recording.keep(tensor), partial(_returned_at, keys), True, calibration.source == "step" and not keys)
        for keys, tensor in tensors_in(step.returned.whole)
    ]
    used = {call for candidate in explicit + returned for call in candidate.node.layers}
    heads = [head for head in recording.heads if head.name in calibration.heads] or recording.heads
    heads = [head for head in heads if head in used] or heads
    models = {outermost(head) for head in heads}
    if step.hints.preds_layer is not None:
        found = named_outputs(step.hints.preds_layer, recording)
        found = [output for output in found if not output.node.layers.isdisjoint(heads)] or found
        found = found if len(found) == 1 else []
    elif (plain := plain_output(heads, recording)) is not None:
        found = [plain]
    else:
        model = models.pop() if len(models) == 1 and calibration.heads else None
        found = [] if model is None else [output_of(model, keys, "model", recording) for keys in model.outputs]
    getters = [partial(_output_at, output.tap, calibration) for output in found]
    own = [Candidate(get(step), get) for get in getters]
    returned = [candidate for candidate in returned if candidate.node.is_float]
    return explicit + (own + returned if calibration.source in ("model", "layer") else returned + own)


def scale_of(node: Node, calibration: Reading) -> Scale:
    return output_scale(node, of_classes=calibration.probabilities is not None)


def _converted(candidate: Candidate, calibration: Reading, columns: int) -> Candidate | None:
    """The candidate with a linear change or a link that takes it to the calibration's scale, if there is one."""
    node = candidate.node
    conversion = scale_of(node, calibration).conversion_to(calibration.scale)
    if conversion is None or not node.layers or not node.shape or calibration.score == "normalized":
        return None
    if calibration.probabilities is None:
        return candidate._replace(conversion=conversion)
    is_probabilities = is_after_sigmoid(node)
    class_dim = class_dim_of(node, columns)
    if columns > 1:
        if len(node.shape) == 1 and node.shape != (columns,):  # another head's estimate, or one class's score
            return None
        values = node.value.movedim(class_dim or -1, -1)
        is_probabilities = holds_probabilities(node, values.reshape(-1, values.shape[-1]))
    needs_link = is_probabilities != calibration.probabilities
    is_exact = conversion.is_unchanged or not is_probabilities
    return candidate._replace(conversion=conversion, needs_link=needs_link, class_dim=class_dim) if is_exact else None


def _uses_same_levels(made: Node, recording: Recording, calibration: Reading) -> bool:
    """Whether each level in `made` is one that the step works with too, or is made of what it applies to the output.

    If neither stage cuts the model's input, that means the same in both. So does an entry with a name, unlike one
    that has only its place in a tuple, and any level that is made of those.
    """
    applied = [part for meeting in recording.meetings for part in meeting.inputs if part.is_of_batch]
    alike: list[Node] = []
    if not calibration.may_cut_input and not recording.may_cut_input:
        alike += made.given_entries
        alike += [entry for entry in recording.entries if entry.keys and isinstance(entry.keys[-1], str)]
    used = [node for node in recording.made_of_batch if node.users and node.kept is not None]
    levels = {part for node in output_path(made) for part in node.inputs}

    def is_seen(node: Node) -> bool:
        seen = alike + (used if node in levels else applied)
        return not node.layers and any(are_close(node.value.float(), other.value) for other in seen)

    behind = reachable([made], lambda node: [] if is_seen(node) else node.inputs)
    return all(is_seen(node) for node in behind if node.keys is not None)


def _by_recipe(step: Step, calibration: Reading) -> Candidate | None:
    follow = partial(follow_recipe, calibration.recipe, lengthens=True)
    if calibration.probabilities is not None and step.returned.preds is not None:
        # Sets of other classes than those of the predictions that the user returns would be misread.
        is_raw = bool(step.output().layers) and scale_of(step.output(), calibration).is_unchanged
        if not is_raw or calibration.scale.takes_some_columns:
            return None
    node = follow(step.recording)
    # An entry of the batch may mean something else here, so the step must be seen to make the same of it.
    if node is None or not _uses_same_levels(node, step.recording, calibration):
        return None
    if any(head.node and in_returned_order(head.node, step) is not head.node for head in node.layers):
        return None
    dim = calibration.recipe_class_dim
    return Candidate(node, lambda later: required(follow(later.recording)), is_by_recipe=True, class_dim=dim)


def _has_columns_of(node: Node, made: Node, calibration: Reading, columns: int) -> bool:
    """Unlike a flat head's output, several heads side by side, or medians that are as many as the quantiles."""
    joins_heads = before_reshaping(node).made_by in JOINING and len(node.head_names) > 1
    is_alike = node.shape.numel() == made.shape.numel() and len(node.shape) >= len(made.shape)
    must_be_alike = calibration.score == "cqr" or (columns == 1 and joins_heads)
    return (columns == 1 or columns in node.shape[1:]) and (is_alike or not must_be_alike)


def _may_be_transposed(found: Candidate, made: Candidate, columns: int) -> bool:
    """Whether either of two dimensions may hold its columns, while the recipe knows where it puts them."""
    shape = found.node.shape
    is_square = len(shape) > 2 and shape[1] == shape[-1] == columns
    return is_square and found.class_dim is None and made.class_dim is not None


def on_calibrated_scale(
    candidates: list[Candidate], step: Step, calibration: Reading, columns: int, cell_outputs: int | None
) -> Candidate | None:
    """The best candidate that can be converted to that scale, or else what the calibration's recipe makes."""
    converted = [found for candidate in candidates if (found := _converted(candidate, calibration, columns))]
    if any(calibration.has_other_passes(step.recording.passes_in(found.node)) for found in converted):
        converted = [found for found in converted if found.conversion.is_unchanged]
    made = _by_recipe(step, calibration)
    if made is not None and not any(candidate.is_explicit for candidate in candidates):
        converted = [found for found in converted if _has_columns_of(found.node, made.node, calibration, columns)]
        converted = [found for found in converted if not _may_be_transposed(found, made, columns)]
        if made.node.shape[1:].numel() == cell_outputs:  # the model's own output may have more, such as a longer window
            converted = [found for found in converted if found.node.shape[1:].numel() == cell_outputs]
    converted.sort(key=lambda found: (found.node.head_names != calibration.heads, not found.conversion.is_unchanged))
    return next(iter(converted), made)
