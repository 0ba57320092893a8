"""Finds, in `predict_step`, the predictions on the scale that was calibrated. No comparison shows them there."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._tasks import REGRESSION
from lightning_robust_cp._tasks.shapes import columns_last
from lightning_robust_cp.callback._notices import Notices
from .containers import Returned
from .errors import PREDICT_LINE, RETURN_LINE, SPREAD_LINE, Question, advise, ask
from .plan.output import are_close, column_hint
from .plan.step import Hints, Step, without_decisions
from .reading import Reading
from .record.graph import Node
from .record.journal import Journal
from .record.watcher import Watcher
from .take.agreement import doubt_by_recipe, doubt_of_untraced, with_link
from .take.candidates import Candidate, all_candidates, on_calibrated_scale, scale_of
from .take.embeddings import Embeddings
from .take.returned_rows import has_batch_order, has_examples_second, may_return_other_rows
from .take.returned_scale import other_returned_scale
from .take.selection import all_rows

_ROLL_OUT = (
    "RobustConformalCallback found that `predict_step` feeds layers their own output, as `generate` and recurrent "
    "forecasters do. The calibration saw no roll-out, or a shorter one, so no coverage holds for its sets"
)
_OTHER_ROWS = (
    "gives sets for the model's output, whose rows are not those that `predict_step` returns, or may be in "
    "another order"
)
_LINES_FOR_CELLS = f"{PREDICT_LINE}  # in predict_step\n    {RETURN_LINE}  # in validation_step; validate again"
_MAY_SCALE_TWICE = "RobustConformalCallback has a calibration of format 2, by which it changes the head's output"
_OTHER_ORDER = (
    "RobustConformalCallback takes strata, weights and covariates in the batch's order, but `predict_step` reorders "
    "the examples, so the sets may be wrong. Return the predictions in the batch's order"
)


def _trusted(step: Step, explicit: Candidate | None, calibration: Reading, notices: Notices) -> Candidate:
    """What the step returned as its predictions, where nothing shows that they are the calibrated ones."""
    expected = f"the output of {list(calibration.heads)} ({calibration.scale})"
    line = PREDICT_LINE
    if calibration.score == "normalized":
        expected, line = "a mean and a standard deviation", SPREAD_LINE
    elif not calibration.heads:
        expected = "the predictions that `validation_step` returned" if calibration.source == "step" else "the model"
    scale = scale_of(explicit.node, calibration) if explicit and calibration.heads and explicit.node.layers else None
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


def _is_copy(untraced: Node, candidates: list[Candidate], calibration: Reading) -> bool:
    """Whether its values show it to be one that can be traced, or the probabilities of that."""
    traced = [candidate.node for candidate in candidates if candidate.node.layers]
    forms = [node.value for node in traced]
    for node in traced if calibration.probabilities is False else ():
        forms += [node.value.sigmoid(), node.value.softmax(column_hint(node) if len(node.shape) > 1 else 0)]
    return any(are_close(untraced.value, form) for form in forms)


def _choose(
    step: Step,
    candidates: list[Candidate],
    calibration: Reading,
    columns: int,
    cell_outputs: int | None,
    notices: Notices,
) -> Candidate:
    explicit = next((candidate for candidate in candidates if candidate.is_explicit), None)
    if not calibration.heads:
        is_plain = explicit is None and calibration.source != "step" and candidates and not candidates[0].is_returned
        return candidates[0] if is_plain else _trusted(step, explicit, calibration, notices)
    if explicit is not None and not explicit.node.layers and not _is_copy(explicit.node, candidates, calibration):
        if (doubt := doubt_of_untraced(explicit.node.value, calibration, step.recording)) is not None:
            notices.warn(doubt)
        return explicit
    chosen = on_calibrated_scale(candidates, step, calibration, columns, cell_outputs)
    if chosen is None or (explicit is not None and may_return_other_rows(chosen.node, step)):
        return _trusted(step, explicit, calibration, notices)
    if not chosen.is_by_recipe:
        has_cells = cell_outputs is not None
        doubt = doubt_by_recipe(chosen.node, chosen.conversion, calibration, step.recording, has_cells=has_cells)
        if doubt is not None:
            notices.warn(doubt)
    is_of_format_2 = calibration.source == "loss" and calibration.is_within_heads is None
    has_own_head = any(head.node and head.node.inner for head in chosen.node.layers)
    if is_of_format_2 and has_own_head and not chosen.conversion.is_unchanged:
        notices.warn(f"{_MAY_SCALE_TWICE} ({chosen.conversion}). If the head does that too, validate again.")
    heads = chosen.node.head_names
    if heads != calibration.heads and (not chosen.is_by_recipe or not set(calibration.heads) <= set(heads)):
        cause = f"was calibrated on the output of {list(calibration.heads)}, but `predict_step` runs"
        notices.warn(advise(f"{cause} {list(heads)}, so the sets may be wrong", PREDICT_LINE))
    elif calibration.has_other_passes(passes := step.recording.passes_in(chosen.node)):
        notices.warn(
            f"RobustConformalCallback was calibrated on {calibration.passes} passes of the model, but `predict_step` "
            f"pools {passes}, so the sets may be wrong. Give both steps the same number."
        )
    if (scale := other_returned_scale(chosen, explicit, step, calibration)) is not None:
        notices.warn(
            f"RobustConformalCallback gives sets on the scale that it calibrated: the output of "
            f"{list(calibration.heads)} ({calibration.scale}). `predict_step` returns another ({scale}). For sets "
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
    cell_outputs: int | None  # how many it takes for each example, if that has several targets or labels
    needs_batch_order: bool  # it takes strata, weights or covariates from the batch
    notices: Notices
    is_roll_out: bool = False  # and the user has been warned of that
    _journal: Journal | None = None
    _chosen: Candidate | None = None
    _has_given_up: bool = False
    _is_time_first: bool = False

    @property
    def class_dim(self) -> int | None:
        """Where the predictions hold their classes, if a loss may have got them transposed in calibration."""
        is_found = self.calibration.source in ("loss", "model")
        return self._chosen.class_dim if self._chosen is not None and is_found else None

    @property
    def _takes_more_than_predictions(self) -> bool:
        return self.embeddings is not None or self.needs_batch_order

    def start(self, batch: object) -> None:
        is_returned = self._chosen is not None and self._chosen.is_returned
        is_all_returned = is_returned and not self._takes_more_than_predictions
        self._journal = None if is_all_returned or self._has_given_up else self.watcher.start(batch)

    def _choose(self, step: Step) -> None:
        calibration, recording = self.calibration, step.recording
        if self.cell_outputs or self._takes_more_than_predictions:  # those are laid out as the model's output is
            calibration = replace(calibration, follows_rows=False)
        heads = calibration.heads or [head.name for head in recording.heads]
        loops = recording.loops(heads)
        rolled_out = calibration.layers_rolled_further(loops, heads)
        self.is_roll_out = bool(rolled_out)
        try:
            candidates = all_candidates(step, calibration)
            if set(rolled_out) & set(heads):  # the model's own output would be that of the last step alone
                candidates = [candidate for candidate in candidates if candidate.is_returned]
                calibration = replace(calibration, recipe=None)
            elif set(loops) & set(heads) and calibration.source == "loss" and calibration.recipe is None:
                candidates = [one for one in candidates if one.is_returned or len(one.node.layers) > len(heads)]
            self._chosen = _choose(step, candidates, calibration, self.columns, self.cell_outputs, self.notices)
            self._is_time_first = has_examples_second(self._chosen.node, step, self.cell_outputs)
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
        recording = (self._journal or Journal(None)).catch_up()
        step = Step(batch, recording, without_decisions(Returned.of(outputs), recording), [], Hints(self.layer))
        self._journal = None
        if outputs is None and not step.recording.heads:
            return None
        if self._chosen is None and not self._has_given_up:
            self._choose(step)
        if self._chosen is None:
            return None
        node = self._chosen.get(step)
        # In each batch, since the first may have come sorted.
        if not self._chosen.is_returned and may_return_other_rows(node, step, is_time_first=self._is_time_first):
            self.notices.warn(advise(_OTHER_ROWS, PREDICT_LINE if self.cell_outputs is None else _LINES_FOR_CELLS))
        if self.needs_batch_order and not has_batch_order(node, step):
            self.notices.warn(_OTHER_ORDER)
        preds = self._chosen.conversion.apply(node.value)
        preds = preds.transpose(0, 1) if self._is_time_first else preds
        if self._chosen.needs_link:
            probabilities = bool(self.calibration.probabilities)
            scores = preds[..., None] if self.columns == 1 else preds
            preds = with_link(scores, self._chosen.class_dim or -1, probabilities=probabilities).reshape(preds.shape)
        if self.embeddings is None:
            return preds, None
        return preds, _embeddings_of(preds, node, step, self.embeddings, self.calibration)
