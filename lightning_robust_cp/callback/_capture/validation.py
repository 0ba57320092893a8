"""Reads the rows of each batch of one validation or test loader, for one epoch."""

from dataclasses import dataclass, field, replace

from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp.callback._notices import Notices
from .compare.by_hand import all_comparisons
from .compare.heads import reclaim_heads
from .containers import Returned, nested_entry, usual_target
from .errors import SEVERAL_HEADS, Question, advise, ask, fix_for_head, required
from .follow.scale import Scale
from .plan.step import Hints, Plan, Step
from .plan_cache import PlanCache, late_warnings
from .reading import Reading
from .record.recording import Recording
from .record.watcher import Watcher
from .take.agreement import check_agreement
from .take.batch import CapturedBatch, take_batch, take_like
from .take.embeddings import Embeddings
from .take.examples import Examples

_BY_BATCH = Scale(("changed differently in each batch",))


def _is_meant(plan: Plan) -> bool:
    """Whether the step judged the batch or returned its predictions, and did not merely run the model."""
    return plan.reading.is_judged or plan.reading.source == "step"


def _are_as_in_batch(rows: CapturedBatch, step: Step) -> bool:
    return rows.examples is None and step.output().shape[:1] == (rows.example_count,)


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
    _plans: PlanCache = field(default_factory=PlanCache)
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
        if recording.meetings:
            key = self.hints.target_key
            target = usual_target(batch) if key is None else nested_entry(batch, key)
            reclaim_heads(recording, target, self.reading.heads if self.reading and self._has_judged else ())
        step = Step(batch, recording, returned, all_comparisons(recording, self._plans.verdicts), self.hints)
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
            self._settle(step, plan, rows)
        elif recording.meetings and not plan.warnings and self._batches.bit_count() == 1:  # ever more rarely
            for warning in late_warnings(plan, step, required(self.reading)):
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
        disagreement = None
        if self.reading is not None and not is_first:
            self.reading = _joint_reading(self.reading, plan.reading, self.notices)
        else:
            self.reading = plan.reading
            disagreement = check_agreement(plan, self.calibration, step.recording) if self.calibration else None
        for warning in filter(None, (*plan.warnings, disagreement)):
            self.notices.warn(warning)

    def _settle(self, step: Step, plan: Plan, rows: CapturedBatch) -> None:
        """Say what is taken, and from now on watch no more than that needs."""
        self._last_plan = plan
        self.grouping = self.examples.grouping(step.batch)
        self.notices.inform(_description(plan, self.embeddings))
        is_all_returned = plan.reading.source == "step" and plan.reading.is_judged and not plan.comparisons
        # Only the graph leads from what the batch gives for an example to rows that the step has rearranged.
        uses_batch = bool(self.grouping or rows.per_row) or self.embeddings.source == "batch"
        must_follow = is_all_returned and uses_batch and not _are_as_in_batch(rows, step)
        self._is_watching = not is_all_returned or must_follow or self.embeddings.source == "layer"
        if self._is_watching and self.watcher.narrow(step.recording).slows_compiled_code:
            self.notices.inform(
                "runs compiled code eagerly to watch the step. To keep it compiled after the first batch, end the "
                'step with: return {"preds": logits, "target": labels, "embeddings": features}'
            )
