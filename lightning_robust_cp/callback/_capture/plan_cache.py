"""Makes a plan for each graph that a loader's batches have, and tells the batches that the step skipped."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch

from lightning_robust_cp._tasks import MULTILABEL
from lightning_robust_cp._tasks.shapes import AmbiguousClassDim
from .compare.differences import Verdicts
from .compare.earlier import before_arranging, rewound
from .compare.pair import Pair
from .compare.unsupported import refuse_unsupported
from .containers import Returned
from .errors import CaptureError, Question, ask
from .fixes import with_tried_fixes
from .follow.recipe import recipe_for
from .plan.meetings import meetings_of
from .plan.order import find_pairs, make_plan
from .plan.rivals import warnings_of_rivals
from .plan.step import Plan, Step
from .reading import Reading
from .record.graph import Node, ends_in_scalar, reachable
from .record.operations import apply
from .record.recording import Recording
from .take.agreement import Agreement

_MOST_PLANS = 64
_LOST = (IndexError, KeyError, TypeError, AttributeError, AssertionError, RuntimeError)  # on a graph of unknown kind


def _for_predict(plan: Plan, step: Step) -> Reading:
    """The plan's reading, with what `trainer.predict` needs to make the same predictions."""
    loops = step.recording.loops(plan.reading.heads)
    judged = step.output(plan.tap) if plan.uses_output else step.comparisons[plan.comparisons[0][0]].preds
    passes = step.recording.passes_in(judged)
    reading = replace(plan.reading, loops=loops, passes=passes, may_cut_input=step.recording.may_cut_input)
    are_plain_scores = plan.uses_output and reading.scale.is_unchanged and reading.probabilities is not None
    if len(plan.comparisons) > 1 or are_plain_scores:
        return reading
    if plan.uses_output:
        return replace(reading, recipe=recipe_for(judged))
    place, layout = plan.comparisons[0]
    found = step.comparisons[place]
    preds, class_dim = before_arranging(rewound(Pair(found, layout), plan.earlier))
    if reading.score == "normalized":
        columns = apply(torch.broadcast_tensors, preds, found.spread, number=1)
        preds = apply(torch.stack, [preds, columns], -1)
    return replace(reading, recipe=recipe_for(preds), recipe_class_dim=class_dim if len(preds.shape) > 2 else None)


def _graph_of(step: Step) -> Hashable:
    signatures = tuple(found.signature for found in step.comparisons)
    # A dimension of size 1 hides how the classes are laid out, so what such a batch shows serves no other.
    heads = [(head.name, head.node.shape[1:].count(1)) for head in step.recording.heads if head.node is not None]
    return step.returned.are_given, signatures, len(step.recording.meetings), *heads


def _is_skipped(step: Step, side_terms: set[Hashable]) -> bool:
    layer = step.hints.preds_layer
    has_run = step.recording.calls_of(layer) if layer is not None else step.recording.heads or step.comparisons
    are_empty = all(found.preds.shape.numel() == 0 for found in step.comparisons)
    are_side_terms = side_terms.issuperset(found.signature for found in step.comparisons)
    has_only_others = bool(step.comparisons) and (are_empty or are_side_terms)
    if step.returned.preds is None:
        return has_only_others or not has_run
    return has_only_others and step.returned.target is None


def _is_zeroed(plan: Plan, step: Step) -> bool:
    """Whether the model reaches the loss only by a product with 0, as steps write it once a mask leaves no row."""

    def is_zero(factor: object) -> bool:
        if not isinstance(factor, Node):
            return factor == 0
        # In a loss that is read, the counting tells such a mask from the labels.
        return not plan.comparisons and not factor.layers and factor.kept is not None and not factor.value.any()

    def sources(node: Node) -> list[Node]:
        return [] if node.made_by == "mul" and any(map(is_zero, node.args)) else node.inputs

    behind = [node for node in reachable(step.recording.losses, sources) if node.layers]
    return bool(behind) and all(node.made_by for node in behind)


def _side_terms(plan: Plan, step: Step, pairs: list[Pair]) -> set[Hashable]:
    """The signatures of the comparisons that stand beside the chosen one, and are no pieces of it."""
    if not plan.comparisons:
        return set()
    place, layout = plan.comparisons[0]
    chosen = Pair(step.comparisons[place], layout)
    alike = [pair for pair in pairs if pair.shares_ends_with(chosen)]
    pieces = {pair.comparison.signature for pair in alike if pair.scale.matches(chosen.scale)}
    return {found.signature for found in step.comparisons} - pieces


def _may_show_more(plan: Plan, step: Step) -> bool:
    """A mask may have been idle so far, and a few rows of ordinal levels look one-hot, or like several labels."""
    has_columns = any(layout.is_one_hot or layout.task == MULTILABEL.cells for _, layout in plan.comparisons)
    return has_columns or bool(step.recording.meetings)


def _late_warnings(plan: Plan, step: Step, reading: Reading | None) -> list[str]:
    """Those that the plan would have, had it been made from this batch."""
    try:
        pairs = find_pairs(step, reading)
        again = make_plan(step, pairs, reading)
        if again.comparisons == plan.comparisons:
            return again.warnings
        taken = [pair for pair in pairs if (step.comparisons.index(pair.comparison), pair.layout) in plan.comparisons]
        return warnings_of_rivals(taken, pairs, step.recording, step.target(step.hints.target_key)) if taken else []
    except (*_LOST, ValueError) as error:
        if type(error) is CaptureError:  # a refusal. The first batch may have been too small to show the kind of model
            raise
        return []


@contextmanager
def asking_if_lost(recording: Recording) -> Iterator[None]:
    try:
        yield
    except (CaptureError, AmbiguousClassDim):
        raise
    except _LOST as error:
        refuse_unsupported(recording, is_lost=True)
        raise ask(f"could not follow this step ({error!r})") from error


@dataclass
class PlanCache:
    """A plan for each graph that the loader's batches have had."""

    agreement: Agreement
    verdicts: Verdicts = field(default_factory=dict)
    last: Plan | None = None
    _by_graph: dict[Hashable, Plan] = field(default_factory=dict)
    _side_terms: set[Hashable] = field(default_factory=set)
    _open_question: Question | None = None  # about batches that may yet turn out to be skipped ones
    _batches: int = 0

    def get(self, step: Step) -> Plan | None:
        """None if the step skipped the batch."""
        plan = self._by_graph.get(_graph_of(step))
        if plan is None and not _is_skipped(step, self._side_terms):
            with asking_if_lost(step.recording):
                plan = self._make(step)
        if plan is None:
            return None
        if self.agreement.is_meant and not plan.is_meant:
            self.agreement.notices.inform(
                "leaves out the batches in which the step runs the model but computes no loss"
            )
            return None
        if plan is not self.last:
            self.agreement.add(plan, step)
        elif _may_show_more(plan, step) and not plan.warnings and self._batches.bit_count() == 1:  # ever rarer
            for warning in _late_warnings(plan, step, self.agreement.reading):
                self.agreement.notices.warn(warning)
        self.last = plan
        self._batches += 1
        return plan

    def for_unwatched(self, returned: Returned) -> Plan | None:
        if returned.preds is None and any(returned.are_given):
            raise ask("got predictions from the step in its first batch, but not in a later one")
        return None if returned.preds is None else self.last

    def end_epoch(self) -> None:
        """Batches that were in doubt, or could not be read, were no skipped ones unless others had a loss."""
        for warning in self.agreement.open_warnings:
            self.agreement.notices.warn(warning)
        if self._open_question is not None and not self.agreement.is_meant:
            raise self._open_question

    def _make(self, step: Step) -> Plan | None:
        pairs = find_pairs(step, self.agreement.expected)
        try:
            plan = make_plan(step, pairs, self.agreement.expected)
        except Question as question:
            refuse_unsupported(step.recording, is_lost=True)
            answered = with_tried_fixes(question, step)
            heads = [head.node for head in step.recording.heads if head.node]
            is_met = any(ends_in_scalar(met) for head in heads for _, _, met in meetings_of(head, step.recording))
            if pairs or step.returned.preds is not None or is_met:
                raise answered from None
            self._open_question = self._open_question or answered
            return None
        plan.reading = _for_predict(plan, step)
        if _is_zeroed(plan, step):  # it is not stored, since the next batch with this graph may have rows
            return replace(plan, is_zeroed=True)
        self._side_terms.update(_side_terms(plan, step, pairs))
        self._side_terms -= {step.comparisons[place].signature for place, _ in plan.comparisons}
        # Which of several passes is meant may change from batch to batch.
        is_one_pass = plan.tap is None or len(step.recording.calls_of(plan.tap.module)) == 1
        if is_one_pass and len(self._by_graph) < _MOST_PLANS:
            self._by_graph[_graph_of(step)] = plan
        return plan
