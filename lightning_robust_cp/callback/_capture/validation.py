"""Reads the rows of each batch of one validation or test loader, for one epoch."""

from dataclasses import dataclass

from .compare.by_hand import all_comparisons
from .compare.heads import open_losses, reclaim_heads
from .containers import Returned, nested_entry, usual_target
from .errors import ask
from .follow.scale import Scale
from .plan.step import Hints, Plan, Step, without_decisions
from .plan_cache import PlanCache, asking_if_lost
from .record.journal import Journal
from .record.watcher import Watcher
from .take.batch import CapturedBatch, take_batch
from .take.embeddings import Embeddings
from .take.examples import Examples
from .take.shortcut import Shortcut, is_plain, shortcut_for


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


def _needs_watching(step: Step, plan: Plan, rows: CapturedBatch, embeddings: Embeddings, has_groups: bool) -> bool:
    if plan.reading.source != "step" or not plan.reading.is_judged or plan.comparisons:
        return True
    # Only the graph leads from what the batch gives for an example to rows that the step has rearranged.
    uses_batch = has_groups or bool(rows.per_row) or embeddings.source == "batch"
    are_as_in_batch = rows.examples is None and step.output().shape[:1] == (rows.example_count,)
    return (uses_batch and not are_as_in_batch) or embeddings.source == "layer"


def _step_of(journal: Journal, returned: Returned, batch: object, hints: Hints, plans: PlanCache) -> Step:
    recording, agreement = journal.catch_up(), plans.agreement
    returned = without_decisions(returned, recording)
    if recording.error is not None and (returned.preds is None or returned.target is None):
        raise ask(f"could not follow this step ({recording.error!r})") from recording.error
    with asking_if_lost(recording):
        if recording.meetings:
            target = usual_target(batch) if hints.target_key is None else nested_entry(batch, hints.target_key)
            known_heads = agreement.reading.heads if agreement.reading and agreement.is_meant else ()
            open_losses(recording, plans.verdicts)
            reclaim_heads(recording, target, known_heads)
        recording.mark_loss(returned.loss)
        return Step(batch, recording, returned, all_comparisons(recording, plans.verdicts), hints)


@dataclass(eq=False)
class LoaderCapture:
    """Call `start` before each step and `read` after it."""

    watcher: Watcher
    hints: Hints
    examples: Examples
    embeddings: Embeddings
    plans: PlanCache
    has_seen_work: bool = False  # whether any step has done anything with a tensor
    _journal: Journal | None = None
    _shortcut: Shortcut | None = None
    _is_plain: bool = False  # as the last batch was
    _is_watching: bool = True

    def start(self, batch: object) -> None:
        self._journal = self.watcher.start(batch, is_lazy=self._is_plain) if self._is_watching else None

    def read(self, outputs: object, batch: object) -> CapturedBatch | None:
        """The rows of the batch, or None if the step skipped it. Raises a `CaptureError` rather than guess."""
        journal, self._journal = self._journal or Journal(batch), None
        returned, outline = Returned.of(outputs), journal.outline
        if self._shortcut is not None and self._shortcut.outline == outline and not any(returned.are_given):
            return self._shortcut.take(journal)
        step = _step_of(journal, returned, batch, self.hints, self.plans)
        self.has_seen_work |= journal.has_operations or bool(step.recording.calls)
        agreement, last_plan = self.plans.agreement, self.plans.last
        plan = self.plans.get(step) if self._is_watching else self.plans.for_unwatched(returned)
        if plan is None:
            return None
        task = self.examples.task or agreement.task
        rows = take_batch(step, plan, task, self.examples, self.embeddings, agreement.standard_for(plan))
        self._is_plain = is_plain(step, plan, rows)
        self._shortcut = shortcut_for(outline, journal, step, plan, rows) if self._is_plain and outline else None
        if plan is not last_plan:
            self._settle(step, plan, rows)
        return rows._replace(replaces_earlier=plan is not last_plan and agreement.has_begun_anew)

    def _settle(self, step: Step, plan: Plan, rows: CapturedBatch) -> None:
        """Say what is taken, and from now on watch no more than that needs."""
        notices = self.plans.agreement.notices
        notices.inform(_description(plan, self.embeddings))
        self._is_watching = _needs_watching(step, plan, rows, self.embeddings, self.examples.group_key is not None)
        if self._is_watching and self.watcher.narrow(step.recording).slows_compiled_code:
            notices.inform(
                "runs compiled code eagerly to watch the step. To keep it compiled after the first batch, end the "
                'step with: return {"preds": logits, "target": labels, "embeddings": features}'
            )
