"""Makes a plan for each graph that a loader's batches have, and checks it again ever more rarely."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from lightning_robust_cp._tasks import MULTILABEL
from lightning_robust_cp._tasks.shapes import AmbiguousClassDim
from .compare.differences import Verdicts
from .compare.earlier import before_arranging, rewound
from .compare.pair import Pair
from .compare.pieces import whole_of
from .compare.unsupported import refuse_unsupported
from .containers import Returned
from .errors import CaptureError, Question, advise, ask
from .fixes import with_tried_fixes
from .follow.recipe import recipe_for
from .plan.meetings import meetings_of
from .plan.order import find_pairs, make_plan
from .plan.rivals import warnings_of_rivals
from .plan.skipped import SideTerms, is_skipped, is_zeroed
from .plan.step import Plan, Step
from .reading import Reading
from .record.functions import CHANGING
from .record.graph import ancestry, ends_in_scalar, has_effect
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
    if are_plain_scores:
        return reading
    if len(plan.comparisons) > 1:
        whole = None if plan.uses_output or plan.earlier or reading.score else whole_of(plan.pieces_in(step))
        return replace(reading, recipe=None if whole is None else recipe_for(whole))
    if plan.uses_output:
        return replace(reading, recipe=recipe_for(judged))
    place, layout = plan.comparisons[0]
    found = step.comparisons[place]
    preds, class_dim = before_arranging(rewound(Pair(found, layout), plan.earlier))
    if reading.score == "normalized":
        columns = apply(torch.broadcast_tensors, preds, found.spread, number=1)
        preds = apply(torch.stack, [preds, columns], -1)
    return replace(reading, recipe=recipe_for(preds), recipe_class_dim=class_dim if len(preds.shape) > 2 else None)


class _Graph(NamedTuple):
    """What the batches that one plan serves have in common."""

    signatures: tuple[Hashable, ...]  # of their comparisons
    rest: Hashable

    @classmethod
    def of(cls, step: Step) -> "_Graph":
        # A dimension of size 1 hides how the classes are laid out, so what such a batch shows serves no other.
        heads = [(head.name, head.node.shape[1:].count(1)) for head in step.recording.heads if head.node is not None]
        signatures = tuple(found.signature for found in step.comparisons)
        return cls(signatures, (step.returned.are_given, len(step.recording.meetings), *heads))


def _may_show_more(plan: Plan, step: Step) -> bool:
    """Not so where a loss takes plain labels or numbers from the batch, which then never waits for the device."""
    has_columns = any(layout.is_one_hot or layout.task == MULTILABEL.cells for _, layout in plan.comparisons)
    targets = [found.target for found in step.comparisons]
    makes_target = any(not target.entries or has_effect(ancestry(target), *CHANGING) for target in targets)
    return has_columns or makes_target or bool(step.recording.meetings)


def _late_warnings(plan: Plan, step: Step, reading: Reading | None) -> list[str]:
    """What this batch shows and the plan's own hid, as by having a single row, a single class or an idle mask."""
    try:
        pairs = find_pairs(step, reading)
        again = make_plan(step, pairs, reading)
        if (again.comparisons, again.earlier) == (plan.comparisons, plan.earlier):
            return again.warnings
        places = [place for place, _ in plan.comparisons]
        taken = [pair for pair in pairs if step.comparisons.index(pair.comparison) in places]
        if taken and again.earlier == plan.earlier:
            return warnings_of_rivals(taken, pairs, step.recording, step.target(step.hints.target_key))
    except Question:
        if plan.earlier is not None:  # a few rows may not show which tensor comes before a margin
            return []
    except (*_LOST, ValueError) as error:
        if type(error) is CaptureError:  # a refusal
            raise
        return []
    return [advise("finds that a later batch calls for another reading than the first, so the figures may be wrong")]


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
    _by_graph: dict[_Graph, Plan] = field(default_factory=dict)
    _side_terms: SideTerms = field(default_factory=SideTerms)
    _open_question: Question | None = None  # about batches that may yet turn out to be skipped ones
    _batches: int = 0

    def get(self, step: Step) -> Plan | None:
        """None if the step skipped the batch."""
        graph = _Graph.of(step)
        plan = known = self._by_graph.get(graph)
        if plan is None and not is_skipped(step, self._side_terms):
            with asking_if_lost(step.recording):
                plan = self._make(step, graph)
        if plan is None:
            return None
        if self.agreement.is_meant and not plan.is_meant:
            self.agreement.notices.inform(
                "leaves out the batches in which the step runs the model but computes no loss"
            )
            return None
        if plan is not self.last:
            self.agreement.add(plan, step)
        is_due = known is not None and self._batches.bit_count() == 1  # ever rarer
        if is_due and not plan.warnings and _may_show_more(plan, step):
            self.agreement.warnings |= dict.fromkeys(_late_warnings(plan, step, self.agreement.reading))
        self.last = plan
        self._batches += 1
        return plan

    def for_unwatched(self, returned: Returned) -> Plan | None:
        if returned.preds is None and any(returned.are_given):
            raise ask("got predictions from the step in its first batch, but not in a later one")
        return None if returned.preds is None else self.last

    def end_epoch(self) -> None:
        """Batches that could not be read were no skipped ones, unless others had a loss."""
        if self._open_question is not None and not self.agreement.is_meant:
            raise self._open_question

    def _make(self, step: Step, graph: _Graph) -> Plan | None:
        pairs = find_pairs(step, self.agreement.expected)
        try:
            plan = make_plan(step, pairs, self.agreement.expected)
        except Question as question:
            refuse_unsupported(step.recording, is_lost=True)
            answered = with_tried_fixes(question, step)
            heads = [head.node for head in step.recording.heads if head.node]
            is_met = any(ends_in_scalar(met) for head in heads for _, _, met in meetings_of(head, step.recording))
            has_empty_term = None in graph.signatures
            if pairs or step.returned.preds is not None or (is_met and not has_empty_term):
                raise answered from None
            self._open_question = self._open_question or answered
            return None
        plan.reading = _for_predict(plan, step)
        if is_zeroed(plan, step):  # it is not stored, since the next batch with this graph may have rows
            return replace(plan, is_zeroed=True)
        self._side_terms.add(plan, step, pairs)
        self._drop_plans_for_side_terms()
        # Which of several passes is meant may change from batch to batch.
        is_one_pass = plan.tap is None or len(step.recording.calls_of(plan.tap.module)) == 1
        if is_one_pass and len(self._by_graph) < _MOST_PLANS:
            self._by_graph[graph] = plan
        return plan

    def _drop_plans_for_side_terms(self) -> None:
        """Batches that came before the first with a loss, such as unlabelled ones, were read by another term."""
        kept = {
            graph: plan
            for graph, plan in self._by_graph.items()
            if plan.reading.source == "step" or not self._side_terms.are_all(graph.signatures)
        }
        if kept and len(kept) < len(self._by_graph):
            self.agreement.notices.warn(advise("took some batches by a side term, so the figures may be wrong"))
        elif self._by_graph and not kept:
            self.agreement.is_meant = False
            self.agreement.task = None
        self._by_graph = kept
