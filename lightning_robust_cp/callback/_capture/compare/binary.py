"""Reads binary losses that were written by hand: terms that ask for high scores at one label, and low at the other.

A mask or a weight is a factor just as the labels are. Only a trial of the whole term tells them apart.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import torch

from ..errors import required
from ..follow.rows import arranged_as, rearranges, written_values
from ..follow.scale import is_after_sigmoid, output_path
from ..record.functions import LINKS, LOGARITHMS, Effect
from ..record.graph import Node, after_reshaping, ancestry, before_reshaping, descendants, identity, reachable
from ..record.known import Authority, Compares, Comparison
from ..record.operations import apply, with_value
from .differences import Verdicts
from .entropies import flips_in, logits_behind, source_of
from .trial import share_of_row, tried

_LOGITS = torch.tensor([-3, 0, 3], dtype=torch.float64, device="cpu")
_VANISHING = 0.05  # at those logits, a cross-entropy for the right label is 0.016 times that for the wrong one

Trial = dict[Node, float]


class _Verdict(NamedTuple):
    """What a trial found. It serves each meeting with the same steps, in a loop or in another batch."""

    is_sure: bool  # a sigmoid, or a logarithm that vanishes for the right label, shows what the scores are
    swayed: int  # how many operations the labels have a say in. So `y` comes before `1 - y`
    attempt: int  # its place among the candidates
    labels: int  # and theirs
    term: int  # its signature
    is_flipped: bool  # whether a label of 1 asks for low scores


def _trials(attempt: Comparison, labels: Node, meeting: Node) -> list[list[Trial]]:
    """For the labels 0 and 1, the terms at a low, a middling and a high score."""
    source, chosen = source_of(required(attempt.origin)), identity(labels)

    def terms_at(score: float, label: int) -> Trial:
        def given(node: Node) -> float | None:
            if node.layers:
                return score if before_reshaping(node).made_by != "neg" and source_of(node) == source else None
            return label if identity(node) == chosen else None

        return tried(meeting, given, share_of_row)

    points = (_LOGITS if attempt.compares is Compares.LOGITS else _LOGITS.sigmoid()).tolist()
    return [[terms_at(score, label) for score in points] for label in (0, 1)]


def _is_two_sided(term: Node, trials: list[list[Trial]]) -> bool:
    at_0, at_1 = ([trial.get(term, torch.nan) for trial in by_score] for by_score in trials)
    rises_at_0, rises_at_1 = ([after - before for before, after in pairwise(values)] for values in (at_0, at_1))
    return all(first * second < 0 for first, second in product(rises_at_0, rises_at_1))


def _log_losses(term: Node, trials: list[list[Trial]]) -> tuple[float, float] | None:
    """Of the first term from here on that holds a logarithm: its size where score and label agree, and where not."""
    (low_0, _, high_0), (low_1, _, high_1) = trials
    logarithmic: set[Node] = set()
    for node in low_0:
        parents = [parent for parent in node.inputs if parent.layers and parent in low_0]
        if parents and node.made_by != "exp" and (node.made_by in LOGARITHMS or logarithmic.intersection(parents)):
            logarithmic.add(node)
    loss = next((one for one in (term, *descendants(term)) if one in logarithmic and _is_two_sided(one, trials)), None)
    return None if loss is None else (abs(high_1[loss]) + abs(low_0[loss]), abs(low_1[loss]) + abs(high_0[loss]))


def _passing(meeting: Node, attempts: list[Comparison], labels: list[Node]) -> Iterator[_Verdict]:
    later = [meeting, *descendants(meeting)]
    for attempt, label in product(attempts, labels):
        trials = _trials(attempt, label, meeting)
        term = next((term for term in later if _is_two_sided(term, trials)), None)
        losses = None if term is None else _log_losses(term, trials)
        # Without a logarithm, a product is the overlap of Dice's loss. A branch may as well be the chance of a miss.
        if term is None or (losses is None and meeting.made_by == "where"):
            continue
        agreeing, disagreeing = losses or (0, 0)
        vanishes = min(agreeing, disagreeing) < _VANISHING * max(agreeing, disagreeing)
        # As in `(1 - p) * (1 - y)`.
        is_of_background = flips_in(label) % 2 == flips_in(attempt.preds) % 2 == 1
        factors = [one for node in output_path(term) for one in node.operands if not one.layers]
        yield _Verdict(
            is_sure=vanishes or attempt.authority is not Authority.GUESS,
            swayed=sum(trials[0][0].get(factor) != trials[1][0].get(factor) for factor in factors),
            attempt=attempts.index(attempt),
            labels=labels.index(label),
            term=term.signature,
            is_flipped=agreeing > disagreeing if losses else is_of_background,
        )


def _is_after_inverse(form: Node) -> bool:
    """As in a sigmoid that is written out, whose logits come before that."""
    return any(node.made_by in ("rdiv", "reciprocal") for node in output_path(form))


def _lined_up(side: Node) -> list[Node]:
    """It, and what it was made from without mixing values, the latest first. Each needs a trial of the whole loss."""

    def made_from(node: Node) -> list[Node]:
        return [] if node.effect is Effect.MIXES and node.made_by != "one_hot" and not rearranges(node) else node.inputs

    return reachable([side], made_from)[::-1]


def _attempts(meeting: Node, model: Node, factor: Node) -> list[Comparison]:
    """What the scores may be, the likeliest first. Each is in `origin`, and is not yet arranged as `model` is."""
    # Behind an assignment lie all earlier rounds of a loop, which would each need a trial.
    behind = reachable([model], lambda node: [] if node.made_by in LINKS or written_values(node) else node.inputs)
    forms = [node for node in _lined_up(model) if node.layers and node in behind]
    forms = [node for node in forms if before_reshaping(node).made_by not in (*LINKS, "neg")]
    found = Comparison.by_hand("a cross-entropy", Compares.LOGITS, model, factor, meeting)
    chances = list(filter(is_after_sigmoid, forms))
    unbounded = [form for form in forms if form not in chances and not _is_after_inverse(form)]
    guesses = [replace(found, origin=form, authority=Authority.GUESS) for form in unbounded]
    logits = logits_behind(model)
    if logits is not None and any("sigmoid" in node.made_by for node in behind):
        return [*guesses, replace(found, origin=logits)]
    # Probabilities that were pooled, as over an ensemble or a bag, have no logits.
    return guesses + [replace(found, origin=form, compares=Compares.PROBABILITIES) for form in chances]


def _is_only_negated(scores: Node, term: Node) -> bool:
    """Then the step's logits are their negative, as of a distance, and its labels are not swapped."""
    uses = set(after_reshaping(before_reshaping(scores))).intersection(ancestry(term))
    return {use.made_by for use in uses} == {"neg"}


def binary_loss_at(meeting: Node, model: Node, factor: Node, verdicts: Verdicts) -> Comparison | None:
    """Where the `model`'s scores meet a `factor`, or are chosen by it."""
    later = {node.signature: node for node in [meeting, *descendants(meeting)][::-1]}
    key = (model.signature, meeting.signature, frozenset(node.made_by for node in later.values()))
    verdict = verdicts.get(key)
    if verdict is None and key in verdicts:  # an earlier trial found no such loss
        return None
    attempts = _attempts(meeting, model, factor)
    labels = [node for node in _lined_up(factor) if node.kept is not None]
    labels = [node for node in labels if node.is_of_batch and node.shape.numel() >= model.shape.numel()]
    if verdict is None or verdict.term not in later:
        passing = _passing(meeting, attempts, labels)
        verdict = verdicts[key] = max(passing, key=lambda one: (one.is_sure, one.swayed), default=None)
    if verdict is None:
        return None
    found = attempts[verdict.attempt]
    scores = with_value(required(found.origin))
    preds = None if scores.kept is None else arranged_as(scores, model)
    target = arranged_as(labels[verdict.labels], factor)
    if preds is None or target is None:
        return None
    if verdict.is_flipped and _is_only_negated(scores, later[verdict.term]):
        preds = apply(torch.neg, preds)
    elif verdict.is_flipped:
        target = apply(torch.logical_not, target) if target.dtype == torch.bool else apply(torch.rsub, target, 1)
    authority = Authority.OWN_LOSS if verdict.is_sure else Authority.GUESS
    return replace(found, authority=authority, preds=preds, target=target, result=later[verdict.term])
