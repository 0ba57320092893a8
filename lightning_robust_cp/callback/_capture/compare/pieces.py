"""Tells whether several comparisons are one loss taken in parts, as for each example, time step or label."""

from dataclasses import replace

import torch

from lightning_robust_cp._tasks import MULTILABEL
from ..follow.scale import last_shared_output
from ..record.functions import CHANGING
from ..record.graph import Node, descendants, has_effect, last_shared, path_between
from .pair import Pair
from .targets import targets_of


def _are_added_up(pairs: list[Pair]) -> bool:
    results = [pair.comparison.result for pair in pairs]
    return bool(set.intersection(*(set() if result is None else set(descendants(result)) for result in results)))


def _are_disjoint(pairs: list[Pair], entry: Node) -> bool:
    """Within the last tensor that all targets are cut from. That may hold windows, which overlap in the batch."""
    whole = last_shared(entry, [pair.target for pair in pairs])
    known = [places for pair in pairs if (places := pair.places_in(whole)) is not None]
    return len(known) == len(pairs) and len(torch.cat(known).unique()) == sum(map(len, known))


def _share_out_rows(pairs: list[Pair]) -> bool:
    """Whether they compare the same tensors, and masks give each row to at most one, as for wet and dry days."""
    if len({pair.sides for pair in pairs}) > 1:
        return False
    masks = [targets_of(pair)[1] for pair in pairs]
    known = [mask for mask in masks if mask is not None]
    return len(known) == len(pairs) and bool(torch.stack(known).sum(dim=0).le(1).all())


def whole_of(pieces: list[Pair]) -> Node | None:
    """The tensor that the predictions of all are cut from, if it has one for each target and is changed no further."""
    entry = pieces[0].entry
    if len(pieces) == 1 or entry is None or pieces[0].columns > 1:
        return None
    whole = last_shared_output(piece.scores for piece in pieces)
    if whole is None:
        return None
    targets = last_shared(entry, [piece.target for piece in pieces])
    is_changed = any(has_effect(path_between(whole, piece.scores), *CHANGING) for piece in pieces)
    return whole if whole.shape.numel() == targets.shape.numel() and not is_changed else None


def is_for_other_examples(pair: Pair, other: Pair) -> bool:
    """As two rounds of a loop over forecasts are, though they take other columns where their lengths differ."""
    if not pair.shares_ends_with(other) or not pair.scale.of_all_columns.matches(other.scale.of_all_columns):
        return False
    first, second = (one.places_in(one.entry, [0]) for one in (pair, other))
    return first is not None and second is not None and not torch.isin(first, second).any()


def as_pieces(pairs: list[Pair]) -> list[Pair] | None:
    """None unless they are pieces. The columns of a head are pooled, as they are when one loss takes them together."""
    entry, layout, scale = pairs[0].entry, pairs[0].layout, pairs[0].scale
    if entry is None or any(pair.entry is not entry or pair.layout != layout for pair in pairs):
        return None
    if not all(pair.scale.of_all_columns.matches(scale.of_all_columns) for pair in pairs):
        return None
    if not _are_added_up(pairs) or not (_are_disjoint(pairs, entry) or _share_out_rows(pairs)):
        return None
    if not layout.has_classes or all(pair.scale.matches(scale) for pair in pairs):
        return pairs
    if pairs[0].columns > 1 or len(entry.shape) < 2:  # several classifiers, or one label for each example
        return None
    return [Pair(pair.comparison, replace(layout, task=MULTILABEL.cells)) for pair in pairs]
