"""Labelled rows with their scores: what calibration, evaluation and online updates all start from."""

from collections import ChainMap
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.groups import GroupedScores, first_half_of, lowest_of_each
from lightning_robust_cp._math.indexed_rows import for_each_row
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._math.random import Stream, hashed
from lightning_robust_cp._tasks.base import ScoredRows, Scorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp._tasks.strata import StratumNames, check_weights, names_of


@dataclass(frozen=True)
class ScoredShard:
    """`outputs`, `noise` and `own_rows` are for this process's rows. The other tensors are for those of all.

    Attributes:
        scores: One for each row, or where the task scores cells, for each of those.
        labels: The class or cell of each score, if the task has such.
        rows: The row of each score, where the task scores cells.
        difficulty: How hard the model finds each row.
        groups: The group of each row, numbered from 0, if the user gave groups.
        strata: The number of each row's stratum, if the user gave strata. `stratum_names` has all that occur.
        weights: The weight of each row, if the user gave weights.
        projection: Each row's place along the worst direction.
    """

    outputs: LabelledOutputs
    shard: RowShard
    noise: Tensor
    own_rows: ScoredRows
    scores: Tensor
    labels: Tensor | None
    rows: Tensor | None
    difficulty: Tensor | None
    groups: Tensor | None
    strata: Tensor | None
    stratum_names: StratumNames | None
    weights: Tensor | None
    projection: Tensor | None = None

    @property
    def own_scores(self) -> Tensor:
        return self.own_rows.scores

    @cached_property
    def grouped(self) -> GroupedScores:
        """The scores with what weighs them. The cells of a row share its mass."""
        if self.rows is None:
            return GroupedScores(self.scores, self.groups)
        rows = self.rows.cpu()
        shares = 1 / rows.bincount().double()[rows]
        return GroupedScores(self.scores, rows if self.groups is None else self.groups.cpu()[rows], shares)

    def for_each_score(self, of_rows: Tensor | None) -> Tensor | None:
        return of_rows if of_rows is None or self.rows is None else of_rows[self.rows]

    def first_half(self, seed: int) -> Tensor:
        """A mask of half of the rows, which splits no group."""
        return first_half_of(self.shard.total, self.groups, seed, self.scores.device)

    def independent_units(self) -> Tensor | None:
        """Each row's group, or else its example. None if the rows themselves are independent."""
        if self.groups is not None or self.outputs.examples is None:
            return self.groups
        return self.shard.gather(self.outputs.examples)

    def one_row_of_each_unit(self, seed: int) -> Tensor:
        """A mask of rows that are independent: a random one of each group or example."""
        units = self.independent_units()
        places = torch.arange(self.shard.total, device=self.scores.device)
        if units is None:
            return torch.ones_like(places, dtype=torch.bool)
        return lowest_of_each(units, hashed(places, seed, Stream.EXAMPLE_ROW))

    def with_projection(self, direction: Direction | None, known: Tensor | None = None) -> "ScoredShard":
        """Add the rows' places along a direction, if there are embeddings. This process's may be `known` already."""
        if direction is None or self.outputs.embeddings is None:
            return self
        with self.shard.processes.failing_together():
            own = for_each_row(direction, self.outputs.embeddings) if known is None else known
        return replace(self, projection=self.shard.gather(own))


def _gathered(own: ScoredRows, shard: RowShard) -> ScoredRows:
    difficulty = None if own.difficulty is None else shard.gather(own.difficulty)
    if own.rows is None or own.labels is None:
        labels = None if own.labels is None else shard.gather(own.labels)
        return ScoredRows(shard.gather(own.scores), difficulty, labels)
    concat = shard.processes.concat
    rows, order = concat(shard.places[own.rows]).sort(stable=True)
    return ScoredRows(concat(own.scores)[order], difficulty, concat(own.labels.contiguous())[order], rows)


def _numbered_by_first_row(groups: Tensor) -> Tensor:
    """Number the groups in the order in which they appear, so that their names make no difference to a split."""
    _, numbers = groups.cpu().unique(return_inverse=True)
    places = torch.arange(len(numbers), device="cpu")
    first_row = places.new_full((len(numbers),), len(numbers)).scatter_reduce_(0, numbers, places, "amin")
    return first_row[numbers].unique(return_inverse=True)[1].to(groups.device)


def score_shard(
    scorer: Scorer, outputs: LabelledOutputs, shard: RowShard, stream: Stream, logits_inferred: bool = False
) -> ScoredShard:
    """Check and score this process's rows, and gather the scores of all. Bad rows in one process raise in all."""
    with shard.processes.failing_together():
        scorer.check(outputs, logits_inferred)
    return score_checked_shard(scorer, outputs, shard, scorer.noise(shard.places, stream))


def score_checked_shard(scorer: Scorer, outputs: LabelledOutputs, shard: RowShard, noise: Tensor) -> ScoredShard:
    with shard.processes.failing_together():
        check_weights(outputs.weights)
        outputs = scorer.with_scale(outputs)
        own = scorer.scores(outputs, noise)
    found = _gathered(own, shard)
    groups = None if outputs.groups is None else _numbered_by_first_row(shard.gather(outputs.groups))
    strata = None
    names = None
    if outputs.strata is not None:
        strata = shard.gather(outputs.strata)
        names = names_of(strata, dict(ChainMap(*shard.processes.share(outputs.stratum_names or {}))))
    weights = None if outputs.weights is None else shard.gather(to_exact(outputs.weights))
    of_all = (found.scores, found.labels, found.rows, found.difficulty, groups, strata, names, weights)
    return ScoredShard(outputs, shard, noise, own, *of_all)
