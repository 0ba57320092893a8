"""Reads the rows of each batch of one loader, for one epoch."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp._math.indexed_rows import Matrix
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.cells import CellTask
from lightning_robust_cp.callback._capture.agreement import check_agreement, to_calibration_scale
from lightning_robust_cp.callback._capture.choice import several_heads
from lightning_robust_cp.callback._capture.containers import Keys, Returned
from lightning_robust_cp.callback._capture.doubts import find_meetings
from lightning_robust_cp.callback._capture.embeddings import EmbeddingReader, counted_rows, joined
from lightning_robust_cp.callback._capture.errors import CaptureError, ask, option_for_head
from lightning_robust_cp.callback._capture.examples import Examples
from lightning_robust_cp.callback._capture.losses import LossCall
from lightning_robust_cp.callback._capture.outputs import calls_of
from lightning_robust_cp.callback._capture.pairs import Pair, signature_of
from lightning_robust_cp.callback._capture.plan_from_output import StepHints
from lightning_robust_cp.callback._capture.planner import find_pairs, make_plan
from lightning_robust_cp.callback._capture.plans import LossPlan, OutputPlan, Plan, Step
from lightning_robust_cp.callback._capture.reading import EmbeddingSource, Reading
from lightning_robust_cp.callback._capture.scale import Scale
from lightning_robust_cp.callback._capture.scope import Scope
from lightning_robust_cp.callback._capture.trace import Trace, start_trace, stop_trace
from lightning_robust_cp.callback._notices import Notices

_MOST_PLANS = 64
_BY_BATCH = Scale(("changed differently in each batch",))


class CapturedBatch(NamedTuple):
    """The rows of one batch. `Selection` describes the fields that it shares.

    `replaces_earlier` says that the step has only now shown a loss, so the batches before were skipped ones.
    """

    preds: Tensor
    target: Tensor
    embeddings: Matrix | None
    groups: Tensor | None
    counted: Tensor | None
    class_dim: int | None
    example_count: int | None
    examples: Tensor | None
    target_keys: list[Keys]
    replaces_earlier: bool


def _is_meant(plan: Plan) -> bool:
    """Whether the step judged the batch or returned its predictions, and did not merely run the model."""
    return plan.reading.is_judged or plan.reading.source == "step"


class StepReader:
    """Call `start` before each step and `read` after it.

    Attributes:
        reading: How the batches so far were read.
        task: The task that the step's loss implies.
        grouping: Where the rows' groups come from, if they have any.
        has_seen_work: Whether any step has done anything with a tensor.
    """

    def __init__(
        self,
        model: nn.Module,
        hints: StepHints,
        examples: Examples,
        embeddings: EmbeddingReader,
        calibration: Reading | None,
        notices: Notices,
    ) -> None:
        self.reading: Reading | None = None
        self.task: Task | None = None
        self._question: CaptureError | None = None
        self.grouping: str | None = None
        self.has_seen_work = False
        self._has_judged = False
        self._model = model
        self._hints = hints
        self._examples = examples
        self._embeddings = embeddings
        self._calibration = calibration
        self._notices = notices
        self._scope: Scope | None = None
        self._trace: Trace | None = None
        self._plans: dict[Hashable, Plan] = {}
        self._side_losses: set[Hashable] = set()  # the signatures of losses that stood beside the chosen one
        self._unwatched_plan: Plan | None = None

    @property
    def embedding_source(self) -> EmbeddingSource | None:
        return self._embeddings.source

    def raise_open_question(self) -> None:
        """At the end of an epoch: batches that could not be read were no skipped ones, unless others had a loss."""
        if self._question is not None and not self._has_judged:
            raise self._question

    def start(self, batch: object) -> None:
        if self._unwatched_plan is not None:
            self._trace = None
            return
        if self._scope is None:
            named = (self._hints.preds_layer, self._embeddings.layer)
            self._scope = Scope(self._model, [layer for layer in named if layer is not None])
        self._trace = start_trace(self._model, batch, self._scope)

    def stop(self) -> None:
        stop_trace(self._model)

    def read(self, outputs: object, batch: object) -> CapturedBatch | None:
        """The rows of the batch, or None if the step skipped it.

        Raises:
            CaptureError: If any reading would be a guess.
        """
        self.stop()
        step = Step(batch, self._trace or Trace(batch), Returned.of(outputs))
        self._trace = None
        self.has_seen_work |= bool(step.trace.calls or step.trace.nodes)
        plan = self._plan_for(step)
        if plan is None:
            return None
        replaces_earlier = self.reading is not None and _is_meant(plan) and not self._has_judged
        self._has_judged |= _is_meant(plan)
        self._accept(plan, replaces_earlier)
        selections = plan.select(step)
        probabilities = plan.reading.probabilities
        if self._calibration is not None:
            probabilities = self._calibration.probabilities
            for selection in selections:
                converted = to_calibration_scale(selection.preds, selection.target, plan, self._calibration)
                selection.preds, selection.target = converted
        task = self._examples.task or self.task
        counted = None
        if isinstance(task, CellTask):
            selections = [self._examples.assemble(step, selections, task, bool(probabilities))]
        else:
            counted = joined([counted_rows(step, selection) for selection in selections])
        embeddings = self._embeddings.read(step, selections)
        self.grouping = self._examples.grouping(batch)
        self._describe(plan)
        self._narrow(step, plan)

        first = selections[0]
        examples = joined([selection.examples for selection in selections])
        return CapturedBatch(
            preds=first.preds if len(selections) == 1 else torch.cat([selection.preds for selection in selections]),
            target=torch.cat([selection.target for selection in selections]),
            embeddings=embeddings,
            groups=self._examples.groups(batch, selections),
            counted=counted,
            class_dim=first.class_dim,
            example_count=first.example_count if len(selections) == 1 or examples is not None else None,
            examples=examples,
            target_keys=[entry.keys for entry in first.entries if entry.keys is not None],
            replaces_earlier=replaces_earlier,
        )

    # Choosing a plan

    def _plan_for(self, step: Step) -> Plan | None:
        returned = tuple(part is not None for part in step.returned)
        if self._unwatched_plan is not None:
            if step.returned.preds is None and any(returned):
                raise ask("got predictions from the step in its first batch, but not in a later one")
            return self._unwatched_plan if any(returned) else None
        if step.trace.error is not None and not all(returned[:2]):
            raise ask(f"could not follow this step ({step.trace.error!r})") from step.trace.error
        signatures = tuple(signature_of(loss) for loss in step.trace.losses)
        heads = tuple(head.name for head in step.trace.heads)
        # Without a loss, only a meeting tells a batch that is judged by hand from one that is skipped.
        key = (returned, signatures, heads, not signatures and bool(find_meetings(step.trace)))
        plan = self._plans.get(key) or self._new_plan(step, signatures)
        if plan is None:
            return None
        # Which of several passes is meant may change from batch to batch.
        has_one_pass = plan.tap is None or len(calls_of(plan.tap.module, step.trace)) == 1
        if plan.is_final and has_one_pass and len(self._plans) < _MOST_PLANS:
            self._plans[key] = plan
        if self._has_judged and not _is_meant(plan):
            self._notices.inform("leaves out the batches in which the step runs the model but computes no loss")
            return None
        return plan

    def _new_plan(self, step: Step, signatures: tuple[Hashable, ...]) -> Plan | None:
        trace = step.trace
        layer = self._hints.preds_layer
        has_run = any(call.module is layer for call in trace.calls) if layer else bool(trace.heads or trace.losses)
        has_only_empty_losses = bool(trace.losses) and all(loss.preds.node.shape.numel() == 0 for loss in trace.losses)
        has_only_side_losses = bool(signatures) and self._side_losses.issuperset(signatures)
        if step.returned.preds is None and (not has_run or has_only_empty_losses or has_only_side_losses):
            return None
        pairs = find_pairs(step, self._hints)
        meetings = find_meetings(trace)
        expected = self.reading if self._has_judged else self._calibration
        try:
            plan = make_plan(step, self._hints, pairs, meetings, expected)
        except CaptureError as question:
            heads = set(trace.heads)
            if pairs or step.returned.preds is not None or any(heads & meeting.output.layers for meeting in meetings):
                raise
            self._question = self._question or question
            return None
        if isinstance(plan, LossPlan):
            self._note_side_losses(pairs, trace.losses[plan.losses[0][0]])
        return plan

    def _note_side_losses(self, pairs: list[Pair], chosen_loss: LossCall) -> None:
        """Remember the terms that are no stand-in for the chosen loss, in case a batch has only those."""
        chosen = next(pair for pair in pairs if pair.loss is chosen_loss)
        for pair in pairs:
            has_same_heads = pair.scores.node.head_names == chosen.scores.node.head_names
            if not (has_same_heads and pair.entry is chosen.entry and pair.scale.matches(chosen.scale)):
                self._side_losses.add(signature_of(pair.loss))

    def _accept(self, plan: Plan, replaces_earlier: bool) -> None:
        """Hold a batch's reading to that of the batches before it, and to the calibration's."""
        new = plan.reading
        for warning in plan.warnings:
            self._notices.warn(warning)
        self.task = self.task or (None if plan.task is None else plan.task.whole)
        if self.reading is None or replaces_earlier:
            self.reading = new
            disagreement = None if self._calibration is None else check_agreement(plan, self._calibration)
            if disagreement is not None:
                self._notices.warn(disagreement)
            return
        old = self.reading
        if old.heads and new.heads and set(old.heads).isdisjoint(new.heads):
            raise several_heads([option_for_head(heads[0]) for heads in (old.heads, new.heads)])
        if new.has_same_scale(old) or old.scale == _BY_BATCH:
            return
        if (new.source == "loss") != (old.source == "loss"):
            raise ask(f"read one batch as ({old.scale}) and another as ({new.scale})")
        self.reading = replace(old, scale=_BY_BATCH)

    def _narrow(self, step: Step, plan: Plan) -> None:
        """After the first batch, watch no more than is needed."""
        if self._scope is None or self._scope.is_narrow:
            return
        self._scope.narrow(step.trace.calls, step.trace.heads, step.trace.losses)
        if self._scope.seals:
            self._plans.clear()  # they may tap a module that is now hidden
        is_from_step = isinstance(plan, OutputPlan) and plan.reading.source == "step" and plan.reading.is_judged
        # With nothing left to watch, a compiled model stays compiled.
        if is_from_step and plan.is_final and self._embeddings.source != "layer":
            self._unwatched_plan = plan
        elif self._scope.slows_compiled_code:
            self._notices.inform(
                "runs compiled code eagerly to watch the step. To keep it compiled after the first batch, end the "
                'step with: return {"preds": logits, "target": labels, "embeddings": features}'
            )

    def _describe(self, plan: Plan) -> None:
        reading = plan.reading
        message = f"takes predictions from {plan.description}"
        if self._embeddings.description is not None:
            message += f" and embeddings from {self._embeddings.description}"
        target_scale = reading.target_scale or Scale()
        if reading.source == "loss" or not target_scale.is_unchanged:
            message += (
                f". The predictor expects its input on that scale: the output of {list(reading.heads)} "
                f"({reading.scale}). Its sets are for the batch's target ({target_scale})"
            )
        self._notices.inform(message.rstrip(","))
