"""Reads the rows of each batch of one validation or test loader, for one epoch."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch

from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.shapes import AmbiguousClassDim
from lightning_robust_cp.callback._notices import Notices
from .compare.by_hand import all_comparisons
from .compare.pair import Pair
from .compare.unsupported import refuse_unsupported
from .containers import Returned
from .errors import SEVERAL_HEADS, CaptureError, Question, advise, ask, fix_for_head, required
from .fixes import with_tried_fixes
from .follow.recipe import recipe_for
from .follow.scale import Scale
from .plan.order import find_pairs, make_plan
from .plan.step import Hints, Plan, Step
from .plan.uncompared import meetings_of
from .reading import Reading
from .record.lineage import apply
from .record.recording import Recording
from .record.watcher import Watcher
from .take.agreement import check_agreement
from .take.batch import CapturedBatch, take_batch, take_like
from .take.embeddings import Embeddings
from .take.examples import Examples

_MOST_PLANS = 64
_LOST = (IndexError, KeyError, TypeError, AttributeError, AssertionError, RuntimeError)  # on a graph of unknown kind
_BY_BATCH = Scale(("changed differently in each batch",))


def _is_meant(plan: Plan) -> bool:
    """Whether the step judged the batch or returned its predictions, and did not merely run the model."""
    return plan.reading.is_judged or plan.reading.source == "step"


def _for_predict(plan: Plan, step: Step) -> Reading:
    """The plan's reading, with what `trainer.predict` needs to make the same predictions."""
    reading = replace(plan.reading, is_rolled_out=step.recording.is_rolled_out(plan.reading.heads))
    if len(plan.comparisons) > 1 or (reading.scale.is_unchanged and reading.score is None):
        return reading
    if plan.uses_output:
        return replace(reading, recipe=recipe_for(step.output(plan.tap), step.recording))
    place, layout = plan.comparisons[0]
    found = step.comparisons[place]
    preds = Pair(found, layout).rewound(plan.earlier).scores
    if reading.score == "normalized":
        columns = apply(torch.broadcast_tensors, preds, found.spread, number=1)
        preds = apply(torch.stack, [preds, columns], -1)
    return replace(reading, recipe=recipe_for(preds, step.recording))


class _Plans:
    """A plan for each graph that the loader's batches have had."""

    def __init__(self) -> None:
        self.open_question: CaptureError | None = None  # about batches that may yet turn out to be skipped ones
        self._by_graph: dict[Hashable, Plan] = {}
        self._side_terms: set[Hashable] = set()  # the signatures of losses that stood beside the chosen one

    def get(self, step: Step, expected: Reading | None) -> Plan | None:
        """None if the step skipped the batch."""
        recording = step.recording
        signatures = tuple(found.signature for found in step.comparisons)
        graph = (step.returned.are_given, signatures, len(recording.meetings), *(head.name for head in recording.heads))
        plan = self._by_graph.get(graph)
        if plan is not None or self._is_skipped(step, signatures):
            return plan
        try:
            plan = self._make(step, expected)
        except (CaptureError, AmbiguousClassDim):
            raise
        except _LOST as error:
            refuse_unsupported(recording, is_lost=True)
            raise ask(f"could not follow this step ({error!r})") from error
        # Which of several passes is meant may change from batch to batch.
        if plan is not None and (plan.tap is None or len(recording.calls_of(plan.tap.module)) == 1):
            if len(self._by_graph) < _MOST_PLANS:
                self._by_graph[graph] = plan
        return plan

    def _is_skipped(self, step: Step, signatures: tuple[Hashable, ...]) -> bool:
        layer = step.hints.preds_layer
        has_run = step.recording.calls_of(layer) if layer is not None else step.recording.heads or step.comparisons
        are_empty = all(found.preds.shape.numel() == 0 for found in step.comparisons)
        has_only_others = bool(signatures) and (are_empty or self._side_terms.issuperset(signatures))
        if step.returned.preds is None:
            return has_only_others or not has_run
        return has_only_others and step.returned.target is None

    def _make(self, step: Step, expected: Reading | None) -> Plan | None:
        pairs = find_pairs(step, expected)
        try:
            plan = make_plan(step, pairs, expected)
        except Question as question:
            refuse_unsupported(step.recording, is_lost=True)
            answered = with_tried_fixes(question, step)
            is_met = any(meetings_of(head.node, step.recording) for head in step.recording.heads if head.node)
            if pairs or step.returned.preds is not None or is_met:
                raise answered from None
            self.open_question = self.open_question or answered
            return None
        for chosen in (Pair(step.comparisons[place], layout) for place, layout in plan.comparisons[:1]):
            for pair in pairs:
                is_alike = pair.scores.head_names == chosen.scores.head_names and pair.entry is chosen.entry
                if not (is_alike and pair.scale.matches(chosen.scale)):
                    self._side_terms.add(pair.original.signature)
        plan.reading = _for_predict(plan, step)
        return plan


def _late_warnings(plan: Plan, step: Step, reading: Reading) -> list[str]:
    """Those that the plan would have, had it been made from this batch. In the first, a mask may have been idle."""
    with suppress(*_LOST, ValueError):
        again = make_plan(step, find_pairs(step, reading), reading)
        return again.warnings if again.comparisons == plan.comparisons else []
    return []


def _joint_reading(old: Reading, new: Reading, notices: Notices) -> Reading:
    """Of two batches of one loader. Each has been read, so a callback for its head would read it."""
    if old.heads and new.heads and set(old.heads).isdisjoint(new.heads):
        raise Question(advise(SEVERAL_HEADS, tried=[fix_for_head(reading.heads[0]) for reading in (old, new)]))
    is_same = new.has_same_scale(old) or old.scale == _BY_BATCH
    if old.score != new.score or (not is_same and (new.source == "loss") != (old.source == "loss")):
        raise ask(f"read one batch as ({old.scale}) and another as ({new.scale})")
    # Labels mean the same on any scale. Numbers may have been scaled by their own target, through `.item()`.
    if old.probabilities is None and not (is_same and new.has_same_target_scale(old)):
        notices.warn(advise("finds that the step scales each batch in its own way, so the figures may be wrong"))
    return old if is_same else replace(old, scale=_BY_BATCH, recipe=None)


def _description(plan: Plan, embeddings: Embeddings) -> str:
    reading = plan.reading
    message = f"takes predictions from {plan.description}"
    if embeddings.description is not None:
        message += f" and embeddings from {embeddings.description}"
    target_scale = reading.target_scale or Scale()
    if reading.score == "normalized":
        message += ". The predictor expects the mean and the standard deviation, stacked in a last dimension"
    elif reading.source == "loss" or not target_scale.is_unchanged:
        message += f". The predictor expects its input on that scale: the output of {list(reading.heads)} "
        message += f"({reading.scale}). Its sets are for the batch's target ({target_scale})"
    return message.rstrip(",")


@dataclass(eq=False)
class LoaderCapture:
    """Call `start` before each step and `read` after it."""

    watcher: Watcher
    hints: Hints
    examples: Examples
    embeddings: Embeddings
    calibration: Reading | None  # the reading that it is held to, if any
    notices: Notices
    reading: Reading | None = None  # of the batches so far
    task: Task | None = None  # the one that the step implies
    grouping: str | None = None
    has_seen_work: bool = False  # whether any step has done anything with a tensor
    _plans: _Plans = field(default_factory=_Plans)
    _recording: Recording | None = None
    _batches: int = 0
    _has_judged: bool = False
    _last_plan: Plan | None = None
    _last_rows: CapturedBatch | None = None
    _is_watching: bool = True

    def raise_open_question(self) -> None:
        """At the end of an epoch: batches that could not be read were no skipped ones, unless others had a loss."""
        if self._plans.open_question is not None and not self._has_judged:
            raise self._plans.open_question

    def start(self, batch: object) -> None:
        self._recording = self.watcher.start(batch) if self._is_watching else None

    def read(self, outputs: object, batch: object) -> CapturedBatch | None:
        """The rows of the batch, or None if the step skipped it. Raises a `CaptureError` rather than guess."""
        recording, self._recording = self._recording or Recording(batch), None
        returned = Returned.of(outputs)
        if recording.error is not None and (returned.preds is None or returned.target is None):
            raise ask(f"could not follow this step ({recording.error!r})") from recording.error
        step = Step(batch, recording, returned, all_comparisons(recording), self.hints)
        self.has_seen_work |= recording.has_operations or bool(recording.calls)
        plan = self._plan_for(step)
        if plan is None:
            return None
        replaces_earlier = self.reading is not None and _is_meant(plan) and not self._has_judged
        is_new = plan is not self._last_plan
        if is_new:
            self._accept(step, plan, is_first=self.reading is None or replaces_earlier)
        task = self.examples.task or self.task
        rows = None if is_new or self._last_rows is None else take_like(self._last_rows, step, plan)
        if rows is None:
            rows = take_batch(step, plan, task, self.examples, self.embeddings, self.calibration)
            self._last_rows = rows if rows.is_plain else None
        if is_new:
            self._settle(step, plan)
        elif recording.meetings and not plan.warnings and self._batches.bit_count() == 1:  # ever more rarely
            for warning in _late_warnings(plan, step, required(self.reading)):
                self.notices.warn(warning)
        self._batches += 1
        return rows._replace(replaces_earlier=True) if replaces_earlier else rows

    def _plan_for(self, step: Step) -> Plan | None:
        if not self._is_watching:
            has_any = any(step.returned.are_given)
            if step.returned.preds is None and has_any:
                raise ask("got predictions from the step in its first batch, but not in a later one")
            return self._last_plan if has_any else None
        plan = self._plans.get(step, self.reading if self._has_judged else self.calibration)
        if plan is not None and self._has_judged and not _is_meant(plan):
            self.notices.inform("leaves out the batches in which the step runs the model but computes no loss")
            return None
        return plan

    def _accept(self, step: Step, plan: Plan, is_first: bool) -> None:
        """Hold a batch's reading to that of the batches before it, and to the calibration's."""
        self._has_judged |= _is_meant(plan)
        self.task = self.task or (None if plan.task is None else plan.task.whole)
        self.reading = (
            plan.reading
            if is_first or self.reading is None
            else _joint_reading(self.reading, plan.reading, self.notices)
        )
        disagreement = (
            check_agreement(plan, self.calibration, step.recording) if is_first and self.calibration else None
        )
        for warning in filter(None, (*plan.warnings, disagreement)):
            self.notices.warn(warning)

    def _settle(self, step: Step, plan: Plan) -> None:
        """Say what is taken, and from now on watch no more than that needs."""
        self._last_plan = plan
        self.grouping = self.examples.grouping(step.batch)
        self.notices.inform(_description(plan, self.embeddings))
        is_all_returned = plan.reading.source == "step" and plan.reading.is_judged and not plan.comparisons
        self._is_watching = not is_all_returned or self.embeddings.source == "layer"
        if self._is_watching and self.watcher.narrow(step.recording).slows_compiled_code:
            self.notices.inform(
                "runs compiled code eagerly to watch the step. To keep it compiled after the first batch, end the "
                'step with: return {"preds": logits, "target": labels, "embeddings": features}'
            )
