"""Warns where the step's loss is about other rows, predictions or targets than the comparison that is taken."""

from collections.abc import Collection

import torch
from torch import Tensor

from ..compare.choice import have_same_places, prefer
from ..compare.layout import merges_targets
from ..compare.pair import Pair
from ..compare.survival import has_censoring
from ..compare.targets import counts_masked_rows, targets_of
from ..errors import MASK_LINE, advise
from ..follow.counting import counted_in_loss
from ..follow.masks import multiplies_part_by_zero
from ..follow.rows import broadcasts_to, numbered, replay
from ..record.functions import MASKING, Effect
from ..record.graph import Node, ancestry, descendants, has_effect, work_around
from ..record.known import LOSSES, Authority
from ..record.recording import Recording
from .meetings import meetings_of
from .output import are_close


def _counted_places(pairs: list[Pair], *, with_statistics: bool) -> Tensor | None:
    """Where the targets that any of them counts stand in the batch's entry, if that can be told."""
    found = []
    for pair in pairs:
        if pair.places is None:
            return None
        counted = targets_of(pair, with_statistics=with_statistics)[1]
        found.append(pair.places if counted is None else pair.places[counted])
    return torch.cat(found).unique()


def _counts_other_rows(judges: list[Pair], pieces: list[Pair]) -> bool:
    chosen = [piece.comparison for piece in pieces]
    is_cut = has_effect(ancestry(pieces[0].target), Effect.SELECTS)
    if not is_cut and any(judge.comparison in chosen for judge in judges):  # a further term may well ignore its mask
        judges = pieces
    taken = _counted_places(pieces, with_statistics=True)
    judged = _counted_places(judges, with_statistics=False)
    return taken is not None and judged is not None and not torch.equal(taken, judged)


def _is_other_pass(judge: Pair, pair: Pair) -> bool:
    """As on a noisy or adversarial input. A step may also just run the model twice."""
    outputs = [head.node for one in (judge, pair) for head in one.scores.heads[-1:] if head.node]
    values = [output.kept for output in outputs if output.kept is not None]
    return judge.scores.layers.isdisjoint(pair.scores.layers) and len(values) == 2 and not are_close(*values)


def _is_other_task(judge: Pair, pair: Pair) -> bool:
    """As a cross-entropy is beside an error of the expected class, or an amount beside the chance of any."""
    is_loss = judge.comparison.is_in_loss and judge.authority in LOSSES
    return is_loss and judge.has_classes != pair.has_classes and (judge.columns > 1 or pair.scale.takes_some_columns)


def _is_mixed_up(judge: Pair, pair: Pair) -> bool:
    """As where mixup compares the same predictions with the targets of other examples too."""
    is_alike = judge.comparison.is_in_loss and judge.scores is pair.scores and judge.places is not None
    return is_alike and not have_same_places(judge, pair)


def _other_terms(pair: Pair, recording: Recording, own_work: Collection[Node]) -> list[tuple[Node, Node]]:
    """Wherever else the step's loss has the output meet the pair's entry: the batch's side, and the result."""
    meetings = [meeting for head in pair.scores.heads if head.node for meeting in meetings_of(head.node, recording)]
    terms = [(side, result) for _, side, result in meetings if result.is_in_loss and result not in own_work]
    return [(side, result) for side, result in terms if pair.entry in side.entries]


def _is_beside_unknown_loss(pair: Pair, recording: Recording) -> bool:
    """Whether it is on totals, slopes or outlines, and some other part of the step's loss takes the single targets."""
    if pair.entry is None or not merges_targets(pair.entry, pair.target):
        return False
    own_work = {*ancestry(pair.scores), *descendants(pair.comparison.result or pair.scores)}
    return not all(merges_targets(pair.entry, side) for side, _ in _other_terms(pair, recording, own_work))


def _leaves_examples_to_other_term(pair: Pair, recording: Recording) -> bool:
    """Whether a further term takes the targets of only the examples that it leaves out, as for censored times."""
    entry = pair.entry
    terms = _other_terms(pair, recording, work_around(pair.comparison.result or pair.scores))
    places = _counted_places([pair], with_statistics=False) if terms else None
    if entry is None or places is None:
        return False
    taken = places // entry.shape[1:].numel()
    for side, result in terms:
        examples = replay(entry, side, numbered(entry, [0]))
        if examples is None or not broadcasts_to(examples.shape, result.shape):
            continue
        counted = counted_in_loss(result, with_statistics=False)
        examples = examples.expand(result.shape)[... if counted is None else counted]
        if examples.numel() and not torch.isin(examples, taken).any():
            return True
    return False


def _leaves_zeros_to_other_term(pair: Pair, recording: Recording) -> bool:
    """Whether the rows with a target of 0 have a term of their own, which need not name that target."""
    picks = [node for node in recording.meetings if node.is_in_loss and node.made_by in (*MASKING, "mul")]
    picks = [node for node in picks if not any(map(multiplies_part_by_zero, node.users))]
    tests = [one for node in picks for one in node.operands if one.is_of_batch and one.entries == {pair.entry}]
    if pair.entry is None or not tests:
        return False
    is_zero = pair.entry.value.flatten() == 0
    if not any(torch.equal(test.value.flatten() != 0, is_zero) for test in tests):
        return False
    others = [one for node in picks for one in node.operands if one.is_of_batch and one not in tests]
    if any(one.shape.numel() == len(is_zero) and not one.value.flatten()[is_zero].any() for one in others):
        return False  # another mask happens to leave them all out
    places = _counted_places([pair], with_statistics=True)
    return places is not None and bool(is_zero.any() and not is_zero[places].any())


def _is_beside_survival_loss(pair: Pair, recording: Recording, usual: Node | None) -> bool:
    """Whether the rest of the step's loss, without that of torch, looks like a likelihood of censored times."""
    found = pair.comparison
    if pair.columns > 1 or pair.authority is not Authority.LOSS or found.result is None:
        return False
    other_work = {node for node in recording.made_of_heads if node.is_in_loss} - work_around(found.result)
    return bool(other_work) and has_censoring(recording, [found], usual, other_work)


def _may_have_the_target(rival: Pair, pair: Pair) -> bool:
    """A batch holds its target before a teacher's outputs, and no layer gets it, unlike what is reconstructed."""
    if rival.entry is None or pair.entry is None or rival.entry is pair.entry or rival.authority is Authority.GUESS:
        return False
    is_given, is_rival_given = pair.entry in pair.given_entries, rival.entry in rival.given_entries
    if is_rival_given or rival.scores.layers != pair.scores.layers:
        return is_given and not is_rival_given and not pair.selects
    return rival.entry.serial < pair.entry.serial and rival.scale.matches(pair.scale)


def warnings_of_rivals(pieces: list[Pair], pairs: list[Pair], recording: Recording, usual: Node | None) -> list[str]:
    """If the step does not show its loss, any comparison of the same head and target may be that."""
    pair = pieces[0]
    alike = [one for one in pairs if one.shares_ends_with(pair) and not one.target.is_picked_by_model]
    # A class may mask its arguments.
    alike = [one for one in alike if not any(one.comparison.encloses(other.comparison) for other in alike)]
    alike = [one for one in alike if one.authority is not Authority.GUESS] or pieces
    judges = prefer(alike, lambda one: one.comparison.is_in_loss)
    takes = f"takes what `{pair.comparison.name}` compares, but the step's loss"
    if _counts_other_rows(judges, pieces) or (len(pieces) == 1 and counts_masked_rows(pair)):
        return [advise(f"{takes} counts other rows, so the figures may be wrong", MASK_LINE)]
    if len(pieces) == 1 and _leaves_examples_to_other_term(pair, recording):
        cause = f"{takes} has another term for the targets of the other rows, as with censored times"
        return [advise(f"{cause}. No coverage holds for those rows")]
    if len(pieces) == 1 and _leaves_zeros_to_other_term(pair, recording):
        return [advise(f"{takes} has another term for the rows whose target is 0. No coverage holds for those")]
    if _is_beside_survival_loss(pair, recording, usual):
        return [advise(f"{takes} looks like one of survival analysis. No coverage holds for censored times")]
    if all(_is_other_pass(judge, piece) for judge in judges for piece in pieces):
        return [advise(f"{takes} is on another pass of the model, so the figures may be wrong")]
    has_other_form = any(_is_other_task(judge, pair) or _is_mixed_up(judge, pair) for judge in judges)
    if has_other_form or _is_beside_unknown_loss(pair, recording):
        return [advise(f"{takes} also compares the target in another form, so the sets may not be for what you mean")]
    if not pair.has_target(usual) and any(_may_have_the_target(rival, pair) for rival in pairs):
        cause = f"takes what `{pair.comparison.name}` compares, but the step also compares another entry of the batch"
        return [advise(f"{cause}, which may be the target")]
    return []
