"""Sequences whose length changes from batch to batch, and at times is 1 or the number of classes."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import CLASSES, TOKENS, WIDTH, Stepping, assert_read_quietly, batches, changed_batches
from tests.helpers import make_trainer

LENGTHS = {"one first": (1, 2, CLASSES, TOKENS, 1), "square later": (2, CLASSES, TOKENS, 1, CLASSES)}


def of_lengths(lengths):
    return changed_batches(
        seq=lambda b, index: b["seq"][:, : lengths[index]], tags=lambda b, index: b["tags"][:, : lengths[index]]
    )


class Tagger(nn.Module):
    """Its head has the classes in dimension 1, and its output in the last."""

    def __init__(self):
        super().__init__()
        self.head = nn.Conv1d(WIDTH, CLASSES, 1)

    def forward(self, tokens):
        return self.head(tokens.mT).mT


def tokens(m, b):
    return m.tagger(b["seq"]).flatten(0, 1), b["tags"].flatten()


def on_probabilities(m, b):
    logits, tags = tokens(m, b)
    return F.nll_loss(logits.softmax(-1), tags)


def with_returned_logits(m, b):
    logits = m.tagger(b["seq"])
    return {"loss": F.cross_entropy(logits.flatten(0, 1), b["tags"].flatten()), "preds": logits}


def by_one_hot(m, b):
    return (m.tagger(b["seq"]).log_softmax(-1) * F.one_hot(b["tags"], CLASSES)).sum()


@pytest.mark.parametrize("lengths", LENGTHS.values(), ids=LENGTHS)
@pytest.mark.parametrize("step", [on_probabilities, with_returned_logits, by_one_hot])
def test_each_batch_gives_the_same_kind_of_rows(step, lengths):
    assert_read_quietly(Stepping(step, tagger=Tagger()), tokens, make_loader=of_lengths(lengths))


def test_one_hot_tokens_are_not_read_across_the_sequence():
    """Each sequence has each class once, so that its target is one-hot along both dimensions."""
    loader = changed_batches(seq=lambda b, _: b["seq"][:, :CLASSES], tags=lambda b, _: b["teacher"].argsort())
    assert_read_quietly(Stepping(by_one_hot, tagger=Tagger()), tokens, make_loader=loader)


@pytest.mark.parametrize("lengths", LENGTHS.values(), ids=LENGTHS)
def test_predict_finds_the_classes_at_any_length(lengths):
    model = Stepping(
        lambda m, b: F.cross_entropy(*tokens(m, b)), predict=lambda m, b: m.tagger(b["seq"]), tagger=Tagger()
    )
    callback, loader = RobustConformalCallback(rho=0, alpha=0.5), of_lengths(lengths)
    trainer = make_trainer(callback)
    trainer.validate(model.requires_grad_(False), loader(0), verbose=False)
    trainer.predict(model, loader(1))
    for sets, b in zip(callback.predicted_sets, loader(1), strict=True):
        assert torch.equal(sets.flatten(0, 1), callback.predictor(tokens(model, b)[0]))


def test_events_that_only_end_are_no_ordinal_levels_where_each_step_has_its_own_logit():
    def events(m, b):
        return torch.cat([m.reg(token) for token in b["seq"].unbind(1)], dim=1), b["real"].float()

    model = Stepping(lambda m, b: F.binary_cross_entropy_with_logits(*events(m, b)))
    assert_read_quietly(model, lambda m, b: [part.flatten() for part in events(m, b)], task="classification")


def test_lengths_in_the_place_of_the_usual_target_are_no_survival_times():
    def meant(m, b):
        following = b[0].roll(-1, dims=1)
        is_real = torch.arange(TOKENS) < b[1][:, None] - 1
        return m.net(torch.eye(6)[b[0]])[is_real], following[is_real]

    def step(m, b):
        logits, labels = meant(m, b)
        return (logits.logsumexp(1) - logits.gather(1, labels[:, None])[:, 0]).mean()

    def pairs(seed):
        return batches(seed, pack=lambda b: (b["tags"], b["real"].sum(1).clamp(min=2)))

    assert_read_quietly(Stepping(step), meant, make_loader=pairs)
