"""Makes a plan for each graph that a loader's batches have, and tells the batches that the step skipped."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import torch

from lightning_robust_cp._tasks.shapes import AmbiguousClassDim
from .compare.differences import Verdicts
from .compare.pair import Pair
from .compare.unsupported import refuse_unsupported
from .errors import CaptureError, Question, ask
from .fixes import with_tried_fixes
from .follow.recipe import recipe_for
from .plan.doubts import meetings_of
from .plan.order import find_pairs, make_plan
from .plan.step import Plan, Step
from .reading import Reading
from .record.operations import apply

_MOST_PLANS = 64
_LOST = (IndexError, KeyError, TypeError, AttributeError, AssertionError, RuntimeError)  # on a graph of unknown kind


def _for_predict(plan: Plan, step: Step) -> Reading:
    """The plan's reading, with what `trainer.predict` needs to make the same predictions."""
    reading = replace(plan.reading, is_rolled_out=step.recording.is_rolled_out(plan.reading.heads))
    if len(plan.comparisons) > 1 or (reading.scale.is_unchanged and reading.score is None):
        return reading
    if plan.uses_output:
        return replace(reading, recipe=recipe_for(step.output(plan.tap)))
    place, layout = plan.comparisons[0]
    found = step.comparisons[place]
    preds = Pair(found, layout).rewound(plan.earlier).scores
    if reading.score == "normalized":
        columns = apply(torch.broadcast_tensors, preds, found.spread, number=1)
        preds = apply(torch.stack, [preds, columns], -1)
    return replace(reading, recipe=recipe_for(preds))


class PlanCache:
    """A plan for each graph that the loader's batches have had."""

    def __init__(self) -> None:
        self.open_question: CaptureError | None = None  # about batches that may yet turn out to be skipped ones
        self.verdicts: Verdicts = {}
        self._by_graph: dict[Hashable, Plan] = {}
        self._side_terms: set[Hashable] = set()  # the signatures of losses that stood beside the chosen one

    def get(self, step: Step, expected: Reading | None) -> Plan | None:
        """None if the step skipped the batch."""
        recording = step.recording
        signatures = tuple(found.signature for found in step.comparisons)
        # A dimension of size 1 hides how the classes are laid out, so what such a batch shows serves no other.
        heads = [(head.name, head.node.shape[1:].count(1)) for head in recording.heads if head.node is not None]
        graph = (step.returned.are_given, signatures, len(recording.meetings), *heads)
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
        self._side_terms -= {step.comparisons[place].signature for place, _ in plan.comparisons}
        plan.reading = _for_predict(plan, step)
        return plan


def late_warnings(plan: Plan, step: Step, reading: Reading) -> list[str]:
    """Those that the plan would have, had it been made from this batch. In the first, a mask may have been idle."""
    with suppress(*_LOST, ValueError):
        again = make_plan(step, find_pairs(step, reading), reading)
        return again.warnings if again.comparisons == plan.comparisons else []
    return []
