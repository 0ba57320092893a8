"""Reads binary losses that were written by hand: terms that ask for high scores at one label, and low at the other.

A mask or a weight is a factor just as the labels are. Only a trial of the whole term tells them apart.
"""

from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import torch

from ..errors import required
from ..follow.rows import arranged_as, without_changes
from ..follow.scale import output_path
from ..record.functions import LINKS, LOGARITHMS
from ..record.graph import Node, ancestry, descendants, identity, reachable
from ..record.known import Compares, Comparison
from ..record.operations import apply
from .differences import Verdicts
from .entropies import of_scores, source_of
from .trial import share_of_row, tried

_LOGITS = torch.tensor([-15, 0, 15], dtype=torch.float64, device="cpu")

Trial = dict[Node, float]


class _Verdict(NamedTuple):
    """What a trial found. It serves each meeting with the same steps, in a loop or in another batch."""

    reading: int  # its place among the candidates
    labels: int  # and theirs
    term: int  # its signature
    is_flipped: bool  # whether a label of 1 asks for low scores


def _trials(reading: Comparison, labels: Node, meeting: Node) -> list[list[Trial]]:
    """For the labels 0 and 1, the terms at a low, a middling and a high score."""
    source, chosen = source_of(required(reading.link_input)), identity(labels)

    def terms_at(score: float, label: int) -> Trial:
        def given(node: Node) -> float | None:
            if node.layers:
                return score if node.made_by != "neg" and source_of(node) == source else None
            return label if identity(node) == chosen else None

        return tried(meeting, given, share_of_row)

    points = (_LOGITS if reading.compares is Compares.LOGITS else _LOGITS.sigmoid()).tolist()
    return [[terms_at(score, label) for score in points] for label in (0, 1)]


def _is_two_sided(term: Node, trials: list[list[Trial]]) -> bool:
    at_0, at_1 = ([trial.get(term, torch.nan) for trial in by_score] for by_score in trials)
    rises_at_0, rises_at_1 = ([after - before for before, after in pairwise(values)] for values in (at_0, at_1))
    return all(first * second < 0 for first, second in product(rises_at_0, rises_at_1))


def _is_flipped(terms: list[Node], trials: list[list[Trial]]) -> bool | None:
    """The first of the `terms` that holds a logarithm is small where score and label agree."""
    (low_0, _, high_0), (low_1, _, high_1) = trials
    logarithmic: set[Node] = set()
    for node in list(low_0):
        parents = [parent for parent in node.inputs if parent.layers and parent in low_0]
        if parents and node.made_by != "exp" and (node.made_by in LOGARITHMS or logarithmic.intersection(parents)):
            logarithmic.add(node)
    term = next((term for term in terms if term in logarithmic and _is_two_sided(term, trials)), None)
    return None if term is None else abs(high_1[term]) + abs(low_0[term]) > abs(low_1[term]) + abs(high_0[term])


def _verdict(meeting: Node, readings: list[Comparison], labels: list[Node]) -> _Verdict | None:
    """Of the labels that pass, those that sway the most operations. So `y` comes before `1 - y`."""
    later = [meeting, *descendants(meeting)]
    passed: list[tuple[int, _Verdict]] = []
    for places in product(range(len(readings)), range(len(labels))):
        reading = readings[places[0]]
        trials = _trials(reading, labels[places[1]], meeting)
        term = next((term for term in later if _is_two_sided(term, trials)), None)
        if term is None:
            continue
        is_flipped = _is_flipped([term, *descendants(term)], trials)
        # Without a logarithm, a product with chances is the overlap of Dice's loss. A branch may as well be a miss.
        if is_flipped is not None or (reading.preds is not None and meeting.made_by != "where"):
            factors = [one for node in output_path(term) for one in node.operands if not one.layers]
            swayed = sum(trials[0][0].get(factor) != trials[1][0].get(factor) for factor in factors)
            passed.append((swayed, _Verdict(*places, term.signature, bool(is_flipped))))
    return max(passed, key=lambda found: found[0], default=(0, None))[1]


def _readings(meeting: Node, model: Node, factor: Node) -> list[Comparison]:
    """Each tensor since the last sigmoid may be logits, as in `softplus(z) - z * y`. Such readings lack `preds`."""
    behind = reachable([model], lambda node: [] if node.made_by in LINKS else node.inputs)
    forms = [node for node in behind[::-1] if node.layers and node.made_by not in (*LINKS, "neg")]
    plain = Comparison.by_hand("a cross-entropy", Compares.LOGITS, None, factor, meeting)
    linked = of_scores(meeting, model, factor)
    is_binary = linked is not None and linked.compares is not Compares.CLASSES
    return [replace(plain, link_input=form) for form in forms] + ([linked] if linked and is_binary else [])


def binary_loss_at(meeting: Node, model: Node, factor: Node, verdicts: Verdicts) -> Comparison | None:
    """Where the `model`'s scores meet a `factor`, or are chosen by it."""
    readings = _readings(meeting, model, factor)
    labels = [node for node in ancestry(factor)[::-1] if node.kept is not None]
    labels = [node for node in labels if node.is_of_batch and node.shape.numel() >= model.shape.numel()]
    later = {node.signature: node for node in [meeting, *descendants(meeting)][::-1]}
    key = (model.signature, meeting.signature, frozenset(node.made_by for node in later.values()))
    if key not in verdicts or (verdicts[key] is not None and verdicts[key].term not in later):
        verdicts[key] = _verdict(meeting, readings, labels)
    verdict = verdicts[key]
    if verdict is None:
        return None
    found = readings[verdict.reading]
    found.preds = found.preds or (None if found.link_input.kept is None else without_changes(found.link_input, model))
    found.target = arranged_as(labels[verdict.labels], factor)
    if found.preds is None or found.target is None:
        return None
    if verdict.is_flipped:
        is_bool = found.target.dtype == torch.bool
        found.target = apply(torch.logical_not, found.target) if is_bool else apply(torch.rsub, found.target, 1)
    return replace(found, result=later[verdict.term])
