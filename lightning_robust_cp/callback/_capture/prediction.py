"""Finds, in `predict_step`, the predictions on the scale that was calibrated. No comparison shows them there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._tasks import REGRESSION
from lightning_robust_cp._tasks.classification import looks_like_probabilities
from lightning_robust_cp._tasks.shapes import columns_last
from lightning_robust_cp.callback._notices import Notices
from .compare.layout import class_dim_of
from .containers import Keys, Returned, tensors_in
from .errors import PREDICT_LINE, SPREAD_LINE, Question, advise, ask, required
from .follow.recipe import follow_recipe
from .follow.scale import Scale, is_after_sigmoid, output_path, output_scale
from .plan.output import are_close, named_outputs, outermost, output_of, plain_output, returned_output
from .plan.step import Hints, Step, Tap
from .reading import Reading
from .record.graph import Node, ancestry, reachable
from .record.journal import Journal
from .record.recording import Recording
from .record.watcher import Watcher
from .take.agreement import doubt_by_recipe, with_link
from .take.embeddings import Embeddings
from .take.returned_rows import has_batch_order, in_returned_order, may_return_other_rows
from .take.selection import all_rows

_ROLL_OUT = (
    "RobustConformalCallback found that `predict_step` feeds layers their own output, as `generate` and recurrent "
    "forecasters do. The calibration saw no roll-out, or a shorter one, so no coverage holds for its sets"
)
_OTHER_ORDER = (
    "RobustConformalCallback takes strata, weights and covariates in the batch's order, but `predict_step` reorders "
    "the examples, so the sets may be wrong. Return the predictions in the batch's order"
)


class _Candidate(NamedTuple):
    """A tensor of the first batch, and how to get it from a later step."""

    node: Node
    get: Callable[[Step], Node]
    is_returned: bool = False
    is_explicit: bool = False
    conversion: Scale = Scale()
    needs_link: bool = False
    class_dim: int | None = None  # if it has several dimensions after the first, and that is known


def _returned_at(keys: Keys, step: Step) -> Node:
    return step.recording.keep(required(dict(tensors_in(step.returned.whole)).get(keys)))


def _output_at(tap: Tap | None, step: Step) -> Node:
    return in_returned_order(step.output(tap), step)


def _candidates(step: Step, calibration: Reading) -> list[_Candidate]:
    """The most explicit first. Of several passes of the model, only those that went into what the step returned."""
    recording = step.recording
    explicit = [_Candidate(output.node, Step.output, True, True) for output in [returned_output(step)] if output]
    returned = [
        _Candidate(recording.keep(tensor), partial(_returned_at, keys), True, calibration.source == "step" and not keys)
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
    own = [_Candidate(_output_at(output.tap, step), partial(_output_at, output.tap)) for output in found]
    returned = [candidate for candidate in returned if candidate.node.is_float]
    return explicit + (own + returned if calibration.source in ("model", "layer") else returned + own)


def _scale_of(node: Node, calibration: Reading) -> Scale:
    return output_scale(node, of_classes=calibration.probabilities is not None)


def _converted(candidate: _Candidate, calibration: Reading, columns: int) -> _Candidate | None:
    """The candidate with a linear change or a link that takes it to the calibration's scale, if there is one."""
    node = candidate.node
    conversion = _scale_of(node, calibration).conversion_to(calibration.scale)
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
        is_probabilities = looks_like_probabilities(values.reshape(-1, values.shape[-1]))
    needs_link = is_probabilities != calibration.probabilities
    is_exact = conversion.is_unchanged or not is_probabilities
    return candidate._replace(conversion=conversion, needs_link=needs_link, class_dim=class_dim) if is_exact else None


def _uses_same_levels(made: Node, recording: Recording, calibration: Reading) -> bool:
    """Whether each level in `made` is one that the step works with too, or is made of what it applies to the output.

    If neither stage cuts the model's input, that means the same in both, and so does a level that is made of it.
    """
    applied = [part for meeting in recording.meetings for part in meeting.inputs if part.is_of_batch]
    of_batch = reachable(recording.entries, lambda node: [user for user in node.users if not user.layers])
    if not calibration.may_cut_input and not recording.may_cut_input:
        applied += [entry for head in made.layers for entry in head.entries]
    used = [node for node in of_batch if node.users and node.kept is not None]
    levels = {part for node in output_path(made) for part in node.inputs}

    def is_seen(node: Node) -> bool:
        seen = used if node in levels else applied
        return not node.layers and any(are_close(node.value.float(), other.value) for other in seen)

    behind = reachable([made], lambda node: [] if is_seen(node) else node.inputs)
    return all(is_seen(node) for node in behind if node.keys is not None)


def _by_recipe(step: Step, calibration: Reading) -> _Candidate | None:
    recipe = calibration.recipe
    # Sets of other classes than those of the predictions that the user returns would be misread.
    if calibration.probabilities is not None and step.returned.preds is not None:
        return None
    node = follow_recipe(recipe, step.recording)
    # An entry of the batch may mean something else here, so the step must be seen to make the same of it.
    if node is None or not _uses_same_levels(node, step.recording, calibration):
        return None
    if any(head.node and in_returned_order(head.node, step) is not head.node for head in node.layers):
        return None
    return _Candidate(node, lambda later: required(follow_recipe(recipe, later.recording)))


def _trusted(step: Step, explicit: _Candidate | None, calibration: Reading, notices: Notices) -> _Candidate:
    """What the step returned as its predictions, where nothing shows that they are the calibrated ones."""
    expected = f"the output of {list(calibration.heads)} ({calibration.scale})"
    line = PREDICT_LINE
    if calibration.score == "normalized":
        expected, line = "a mean and a standard deviation", SPREAD_LINE
    elif not calibration.heads:
        expected = "the predictions that `validation_step` returned" if calibration.source == "step" else "the model"
    scale = _scale_of(explicit.node, calibration) if explicit and calibration.heads and explicit.node.layers else None
    if explicit is None or (scale is not None and scale.is_unchanged):
        raise ask(f"was calibrated on {expected}, and needs the same from `predict_step`", line=line)
    if not calibration.heads and step.returned.preds is None:
        notices.warn(advise(f"was calibrated on {expected}, and takes it that `predict_step` returns the same", line))
    elif scale is not None and calibration.score != "normalized":
        notices.warn(
            f"RobustConformalCallback was calibrated on {expected}, but `predict_step` returns predictions that are "
            f"made otherwise ({scale}). The sets are valid only if both are the same."
        )
    return explicit


def _holds(returned: Node, preds: Node) -> bool:
    """As a whole or as a column, as where a step returns the mean beside the variance."""
    columns = returned.value.unbind(-1) if returned.shape else ()
    return any(are_close(part, preds.value) for part in (returned.value, *columns))


def _choose(
    step: Step, candidates: list[_Candidate], calibration: Reading, columns: int, has_cells: bool, notices: Notices
) -> _Candidate:
    explicit = next((candidate for candidate in candidates if candidate.is_explicit), None)
    if not calibration.heads:
        is_plain = explicit is None and calibration.source != "step" and candidates and not candidates[0].is_returned
        return candidates[0] if is_plain else _trusted(step, explicit, calibration, notices)
    if explicit is not None and not explicit.node.layers:  # it cannot be traced, unless its values show what it is
        if not any(are_close(explicit.node.value, other.node.value) for other in candidates if other.node.layers):
            return explicit
    converted = [found for candidate in candidates if (found := _converted(candidate, calibration, columns))]
    by_recipe = _by_recipe(step, calibration)
    if by_recipe is not None and explicit is None and columns > 1:
        converted = [found for found in converted if columns in found.node.shape[1:]]  # unlike a flat head's output
        if calibration.score == "cqr":  # the medians of several horizons may be as many as the quantiles
            converted = [found for found in converted if found.node.shape.numel() == by_recipe.node.shape.numel()]
    converted.sort(key=lambda found: (found.node.head_names != calibration.heads, not found.conversion.is_unchanged))
    chosen = next(iter(converted), None) or by_recipe
    has_other_rows = chosen is not None and may_return_other_rows(chosen.node, step)
    if chosen is None or (explicit is not None and has_other_rows):
        return _trusted(step, explicit, calibration, notices)
    if converted:  # otherwise the recipe itself made them
        doubt = doubt_by_recipe(chosen.node, chosen.conversion, calibration, step.recording, has_cells=has_cells)
        if doubt is not None:
            notices.warn(doubt)
    heads = chosen.node.head_names
    if heads != calibration.heads and (converted or not set(calibration.heads) <= set(heads)):
        cause = f"was calibrated on the output of {list(calibration.heads)}, but `predict_step` runs"
        notices.warn(advise(f"{cause} {list(heads)}, so the sets may be wrong", PREDICT_LINE))
    if has_other_rows:
        cause = f"gives sets for the model's output {tuple(chosen.node.shape)}, whose rows are not those that"
        notices.warn(advise(f"{cause} `predict_step` returns, or may be in another order", PREDICT_LINE))
    # Sets of labels mean the same on any scale, and samples have no scale of their own.
    shown = [one.node for one in candidates if one.is_returned and one.node.layers]
    shown = shown if calibration.probabilities is None else shown[: explicit is not None]
    scales = [_scale_of(node, calibration) for node in shown if not any(op.is_random for op in ancestry(node))]
    is_raw = any(scale.of_all_columns.is_unchanged for scale in scales)
    is_same = any(calibration.scale.matches(one) for scale in scales for one in (scale, scale.of_all_columns))
    is_same |= any(_holds(node, chosen.node) for node in shown)
    if scales and not is_raw and not is_same and calibration.score != "normalized":
        notices.warn(
            f"RobustConformalCallback gives sets on the scale that it calibrated: the output of "
            f"{list(calibration.heads)} ({calibration.scale}). `predict_step` returns another ({scales[0]}). For sets "
            "on that scale, return its predictions and targets from `validation_step`, and validate again."
        )
    return chosen


def _embeddings_of(preds: Tensor, node: Node, step: Step, embeddings: Embeddings, calibration: Reading) -> Tensor:
    """One for each element of the predictions of a regression, whose score needs them."""
    preds = torch.atleast_1d(preds)
    matrix: Matrix | None = preds.reshape(-1, 1)
    if calibration.embeddings != "predictions":
        no_target = step.recording.keep(torch.zeros_like(preds))
        selection = all_rows(step, node, no_target, REGRESSION, None)
        if embeddings.pools is None and calibration.source == "loss" and len(preds) < preds.numel():
            embeddings.pools = False  # format 2 did not store it
        matrix = embeddings.read(step, [selection])
    if matrix is None:
        line = 'return {"preds": preds, "embeddings": features}'
        raise ask("needs the embeddings for 'learned_spread', and cannot find them in `predict_step`", line=line)
    return dense(matrix).view(*columns_last(preds, 1, -1)[0].shape[:-1], matrix.shape[1])


@dataclass(eq=False)
class PredictCapture:
    """Call `start` before each step of one loader, and `read` after it."""

    watcher: Watcher
    layer: nn.Module | None
    embeddings: Embeddings | None
    calibration: Reading
    columns: int  # as many as the predictor takes
    has_cells: bool  # it takes several targets or labels for each example
    needs_batch_order: bool  # it takes strata, weights or covariates from the batch
    notices: Notices
    _journal: Journal | None = None
    _chosen: _Candidate | None = None
    _has_given_up: bool = False

    @property
    def class_dim(self) -> int | None:
        """Where the predictions hold their classes, if a loss may have got them transposed in calibration."""
        is_found = self.calibration.source in ("loss", "model")
        return self._chosen.class_dim if self._chosen is not None and is_found else None

    def start(self, batch: object) -> None:
        is_all_returned = self._chosen is not None and self._chosen.is_returned and self.embeddings is None
        self._journal = None if is_all_returned or self._has_given_up else self.watcher.start(batch)

    def _choose(self, step: Step) -> None:
        calibration, recording = self.calibration, step.recording
        heads = calibration.heads or [head.name for head in recording.heads]
        rolled_out = calibration.layers_rolled_further(recording.loops(heads), heads)
        try:
            candidates = _candidates(step, calibration)
            if set(rolled_out) & set(heads):  # the model's own output would be that of the last step alone
                candidates = [candidate for candidate in candidates if candidate.is_returned]
                calibration = replace(calibration, recipe=None)
            self._chosen = _choose(step, candidates, calibration, self.columns, self.has_cells, self.notices)
            if self.needs_batch_order and not has_batch_order(self._chosen.node, step):
                self.notices.warn(_OTHER_ORDER)
            self.watcher.narrow(recording)
        except Question:
            if not rolled_out:
                raise
            self._has_given_up = True
        if rolled_out:
            self.notices.warn(f"{_ROLL_OUT}, and it gives none." if self._has_given_up else f"{_ROLL_OUT}.")

    def read(self, outputs: object, batch: object) -> tuple[Tensor, Tensor | None] | None:
        """The predictions as the predictor takes them, and any embeddings. None if the batch gets no sets."""
        self.watcher.stop()
        step = Step(batch, (self._journal or Journal(None)).catch_up(), Returned.of(outputs), [], Hints(self.layer))
        self._journal = None
        if outputs is None and not step.recording.heads:
            return None
        if self._chosen is None and not self._has_given_up:
            self._choose(step)
        if self._chosen is None:
            return None
        node = self._chosen.get(step)
        preds = self._chosen.conversion.apply(node.value)
        if self._chosen.needs_link:
            probabilities = bool(self.calibration.probabilities)
            scores = preds[..., None] if self.columns == 1 else preds
            preds = with_link(scores, self._chosen.class_dim or -1, probabilities=probabilities).reshape(preds.shape)
        if self.embeddings is None:
            return preds, None
        return preds, _embeddings_of(preds, node, step, self.embeddings, self.calibration)
