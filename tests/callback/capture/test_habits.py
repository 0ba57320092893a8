"""Steps as people write them, each beside the predictions and targets that its author means."""

import logging
from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
import torchmetrics as tm
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_as,
    batches,
    examples,
    meant_rows,
    mlp,
)
from tests.helpers import assert_same_calibration, make_trainer

CE, MSE = F.cross_entropy, F.mse_loss


def plain(m, b):
    return m.net(b["x"]), b["y"]


def estimate(m, b):
    return m.reg(b["x"])[:, 0]


def values(m, b):
    return estimate(m, b), b["value"]


def kept(m, b):
    return m.net(b["x"])[b["keep"]], b["y"][b["keep"]]


def tokens(m, b):
    return m.net(b["seq"]).flatten(0, 1), b["tags"].flatten()


def real_tokens(m, b):
    return m.net(b["seq"])[b["real"]], b["tags"][b["real"]]


def real_steps(m, b):
    return m.reg(b["seq"])[..., 0][b["real"]], b["series"][b["real"]]


def without_class_0(m, b):
    preds, target = tokens(m, b)
    return preds[target != 0], target[target != 0]


def next_tokens(m, b):
    return m.net(b["seq"])[:, :-1].flatten(0, 1), b["tags"][:, 1:].flatten()


def unscaled(m, b):
    return estimate(m, b) * 8 + 50, b["value"]


def two_views(m, b):
    return (m.net(b["x"]) + m.net(b["x"].flip(1))) / 2, b["y"]


def binary(m, b):
    return estimate(m, b), b["keep"].long()


# The loss is given just what is meant.
GIVEN = {
    "unscaled output": (MSE, unscaled),
    "output unscaled for each example": (F.l1_loss, lambda m, b: (estimate(m, b) * b["scale"], b["value"])),
    "output as a difference": (F.huber_loss, lambda m, b: (estimate(m, b) + b["x"][:, 0], b["value"])),
    "exponentiated output": (F.smooth_l1_loss, lambda m, b: (estimate(m, b).exp(), b["value"])),
    "standardised target": (MSE, lambda m, b: (estimate(m, b), (b["value"] - 50) / 8)),
    "logarithm of the target": (MSE, lambda m, b: (estimate(m, b), b["value"].log1p())),
    "relabelled target": (CE, lambda m, b: (m.net(b["x"]), torch.tensor([2, 0, 3, 1])[b["y"]])),
    "masked nodes": (CE, kept),
    "masked tokens": (CE, real_tokens),
    "masked time steps": (MSE, real_steps),
    "seed nodes first": (CE, lambda m, b: (m.net(b["x"])[:20], b["y"][:20])),
    "indexed rows": (CE, lambda m, b: [part.index_select(0, b["keep"].nonzero()[:, 0]) for part in plain(m, b)]),
    "next tokens": (CE, next_tokens),
    "last token": (CE, lambda m, b: (m.net(b["seq"])[:, -1], b["tags"][:, -1])),
    "flat tokens": (CE, lambda m, b: (m.net(b["seq"].flatten(0, 1)), b["tags"].view(-1))),
    "time first": (CE, lambda m, b: (m.net(b["seq"].transpose(0, 1)).flatten(0, 1), b["tags"].T.flatten())),
    "mean over tokens": (CE, lambda m, b: (m.net(b["seq"]).mean(dim=1), b["y"])),
    "maximum over tokens": (CE, lambda m, b: (m.net(b["seq"]).max(dim=1).values, b["y"])),
    "two views": (CE, two_views),
    "crops in one pass": (CE, lambda m, b: (m.net(b["seq"].flatten(0, 1)).view(-1, TOKENS, CLASSES).mean(1), b["y"])),
    "ensemble": (CE, lambda m, b: (torch.stack([m.net(b["x"]), m.twin(b["x"])]).mean(0), b["y"])),
    "mean probability": (
        F.nll_loss,
        lambda m, b: (((m.net(b["x"]).softmax(1) + m.twin(b["x"]).softmax(1)) / 2).log(), b["y"]),
    ),
    "first classes": (CE, lambda m, b: (m.net(b["x"])[:, :2], b["y"] % 2)),
    "listed classes": (CE, lambda m, b: (m.net(b["x"])[:, [3, 0, 2]], b["y"] % 3)),
    "reordered classes": (CE, lambda m, b: (m.net(b["x"])[:, [3, 0, 2, 1]], b["y"])),
    "tied head": (CE, lambda m, b: (m.net[:2](b["x"]) @ m.twin[2].weight.T, b["y"])),
    "temperature and mask": (CE, lambda m, b: (kept(m, b)[0] / 3, b["y"][b["keep"]])),
    "mean column": (
        lambda p, y: F.gaussian_nll_loss(p, y, torch.ones_like(p)),
        lambda m, b: (m.net(b["x"])[:, 0], b["value"]),
    ),
}


def masked_mean(losses, mask):
    return (losses * mask).sum() / mask.sum()


def per_token(m, b):
    return CE(m.net(b["seq"]).transpose(1, 2), b["tags"], reduction="none")


def masked_beside_its_maximum(m, b):
    losses = per_token(m, b)
    masked_mean(losses, b["real"]) + losses.max()


def by_hand_beside_a_metric(m, b):
    logits, target = plain(m, b)
    logits.log_softmax(1)[torch.arange(len(target)), target].mean()
    m.accuracy(logits[b["keep"]], target[b["keep"]])


def in_place(m, b):
    out = estimate(m, b)
    out *= 8
    out.add_(50)
    MSE(out, b["value"])
    out.zero_()
    b["value"].zero_()


def through_a_view(m, b):
    out = m.reg(b["x"])
    out[:, 0].mul_(8).add_(50)
    MSE(out.view(-1), b["value"])


def for_each_example(m, b):
    logits = m.net(b["seq"])
    sum(CE(row[:length], tags[:length]) for row, tags, length in zip(logits, b["tags"], b["real"].sum(1), strict=True))


def distilled(m, b):
    logits, teacher = m.net(b["x"]), m.twin(b["x"])
    soft = CE(logits / 2, (teacher / 2).softmax(1)) + F.kl_div(logits.log_softmax(1), teacher.softmax(1))
    CE(logits, b["y"]) + soft + MSE(logits, teacher) + CE(logits, teacher.argmax(1))
    m.accuracy(teacher, b["y"])


def distilled_from_the_batch(m, b):
    logits = m.net(b["x"])
    MSE(logits, b["teacher"]) + CE(logits, b["teacher"].softmax(1)) + CE(logits[b["keep"]], b["y"][b["keep"]])


def outside_teacher(m, b):
    logits = m.net(b["x"])
    MSE(logits, m.outside[0](b["x"])) + CE(logits, b["y"])


def members_and_ensemble(m, b):
    members = [m.net(b["x"]), m.twin(b["x"])]
    for logits in (*members, torch.stack(members).mean(0)):
        CE(logits, b["y"])


def extra_passes(m, b):
    if m.index == 1:
        m.net(torch.zeros(3, WIDTH))
    CE(*plain(m, b))
    if m.index in (0, 2):
        m.net(b["x"].flip(0))


def skips_after_the_forward_pass(m, b):
    preds, target = plain(m, b)
    if m.index not in (0, 3):
        CE(preds, target)


def skips_empty_masks(m, b):
    mask = b["keep"] & (m.index != 0)
    CE(m.net(b["x"])[mask], b["y"][mask])


def hardest_only(m, b):
    losses = CE(*plain(m, b), reduction="none")
    losses.topk(5).values.mean() + losses[losses > 1].mean()


def focal(m, b):
    losses = CE(*plain(m, b), reduction="none")
    ((1 - (-losses).exp()) ** 2 * losses * b["scale"]).mean()


def labels_to_a_metric(m, b):
    m.accuracy(m.net(b["seq"]).argmax(-1)[b["real"]], b["tags"][b["real"]])


def hand_written_with_a_picture(m, b):
    (m.net(b["x"]).softmax(1) - F.one_hot(b["y"], CLASSES)).square().mean()
    if m.index == 0:
        m.net(b["x"][:4])


class Dice(nn.modules.loss._Loss):
    def forward(self, logits, target):
        probs, one_hot = logits.softmax(1), torch.zeros_like(logits).scatter_(1, target[:, None], 1.0)
        return 1 - 2 * (probs * one_hot).sum() / (probs.sum() + one_hot.sum())


class OwnError(tm.Metric):
    def __init__(self):
        super().__init__()
        self.add_state("total", torch.tensor(0.0))

    def update(self, preds, target):
        self.total += (preds - target).abs().sum()

    def compute(self):
        return self.total


def quietly(step):
    def returning_nothing(m, b):
        step(m, b)

    return returning_nothing


def returns_unshifted_logits(m, b):
    logits = m.net(b["seq"])
    return {"loss": CE(logits[:, :-1].flatten(0, 1), b["tags"][:, 1:].flatten()), "logits": logits}


def returns_padding(m, b):
    preds, target = tokens(m, b)
    return {"loss": CE(preds, target, ignore_index=0), "preds": preds, "target": target}


def returns_unscaled(m, b):
    out = estimate(m, b)
    return {"loss": MSE(out, (b["value"] - 50) / 8), "preds": out * 8 + 50}


def samples_last(m, b):
    return torch.stack([m.net(b["x"] * factor) for factor in (0.5, 1, 2, 3)], dim=-1)


def returns_samples(m, b):
    logits = samples_last(m, b)[..., :3]
    return {"loss": CE(logits.mean(-1), b["y"]), "logits": logits, "target": b["y"]}


# The step, and what it means.
IMPLIED = {
    "own ignore_index": (lambda m, b: CE(*tokens(m, b), ignore_index=0), without_class_0),
    "loss module": (lambda m, b: nn.CrossEntropyLoss(ignore_index=0)(*tokens(m, b)), without_class_0),
    "class of weight 0": (lambda m, b: CE(*tokens(m, b), weight=torch.tensor([0.0, 1, 2, 1])), without_class_0),
    "labels set to -100": (lambda m, b: CE(m.net(b["seq"]).mT, b["tags"].masked_fill(~b["real"], -100)), real_tokens),
    "padded shift": (
        lambda m, b: CE(m.net(b["seq"]).view(-1, CLASSES), F.pad(b["tags"], (0, 1), value=-100)[:, 1:].reshape(-1)),
        next_tokens,
    ),
    "loss times mask": (lambda m, b: masked_mean(per_token(m, b), b["real"].float()), real_tokens),
    "loss indexed by mask": (lambda m, b: per_token(m, b)[b["real"]].mean(), real_tokens),
    "loss filled with 0": (lambda m, b: per_token(m, b).masked_fill_(~b["real"], 0).sum(), real_tokens),
    "loss where mask": (lambda m, b: torch.where(b["real"], per_token(m, b), 0.0).sum(1).mean(), real_tokens),
    "examples masked after a sum": (
        lambda m, b: masked_mean(per_token(m, b).sum(1), b["keep"]),
        lambda m, b: (m.net(b["seq"])[b["keep"]].flatten(0, 1), b["tags"][b["keep"]].flatten()),
    ),
    "loss dotted with mask": (lambda m, b: per_token(m, b).flatten() @ b["real"].float().flatten(), real_tokens),
    "masked loss beside its maximum": (masked_beside_its_maximum, real_tokens),
    "hand-written loss beside a metric of some rows": (by_hand_beside_a_metric, plain),
    "both times mask": (lambda m, b: MSE(m.reg(b["seq"])[..., 0] * b["real"], b["series"] * b["real"]), real_steps),
    "hardest rows are no mask": (hardest_only, plain),
    "weights are no mask": (focal, plain),
    "changed in place": (in_place, unscaled),
    "changed through a view": (through_a_view, unscaled),
    "swapped arguments": (lambda m, b: MSE(b["value"], unscaled(m, b)[0]), unscaled),
    "keywords": (lambda m, b: CE(target=kept(m, b)[1], input=kept(m, b)[0]), kept),
    "accidental broadcast": (lambda m, b: MSE(m.reg(b["x"]), b["value"]), values),
    "integer counts": (
        lambda m, b: F.poisson_nll_loss(estimate(m, b), b["y"]),
        lambda m, b: (estimate(m, b).exp(), b["y"] + 0.0),
    ),
    "one-hot target": (lambda m, b: CE(m.net(b["x"]), F.one_hot(b["y"], CLASSES).float()), plain),
    "binary": (lambda m, b: F.binary_cross_entropy_with_logits(estimate(m, b), b["keep"].float()), binary),
    "binary after sigmoid": (lambda m, b: F.binary_cross_entropy(estimate(m, b).sigmoid(), b["keep"].float()), binary),
    "a loss for each example": (for_each_example, real_tokens),
    "distillation": (distilled, plain),
    "distillation from the batch": (distilled_from_the_batch, kept),
    "teacher outside the model": (outside_teacher, plain),
    "members and ensemble": (members_and_ensemble, GIVEN["ensemble"][1]),
    "extra passes": (extra_passes, plain),
    "skips before the forward pass": (
        lambda m, b: None if m.index < 2 else CE(*plain(m, b)),
        lambda m, b: None if m.index < 2 else plain(m, b),
    ),
    "skips after the forward pass": (
        skips_after_the_forward_pass,
        lambda m, b: None if m.index in (0, 3) else plain(m, b),
    ),
    "empty mask": (skips_empty_masks, lambda m, b: None if m.index == 0 else kept(m, b)),
    "metric update": (lambda m, b: m.accuracy.update(*kept(m, b)), kept),
    "metric with ignore_index": (lambda m, b: m.padded(*tokens(m, b)), without_class_0),
    "metric of labels": (labels_to_a_metric, real_tokens),
    "metric collection": (quietly(lambda m, b: m.errors(*unscaled(m, b))), unscaled),
    "own metric": (lambda m, b: m.own(*unscaled(m, b)), unscaled),
    "own loss class": (lambda m, b: m.dice(*kept(m, b)), kept),
    "hand-written squares": (hand_written_with_a_picture, plain),
    "hand-written entropy": (lambda m, b: -m.net(b["x"]).log_softmax(1).gather(1, b["y"][:, None]).mean(), plain),
    "returns unshifted logits": (returns_unshifted_logits, next_tokens),
    "returns padding": (returns_padding, without_class_0),
    "returns unscaled": (returns_unscaled, unscaled),
    "returns a mask": (lambda m, b: {"preds": m.net(b["seq"]), "target": b["tags"], "mask": b["real"]}, real_tokens),
    "returns a mask of examples": (
        lambda m, b: dict(zip(("preds", "target"), plain(m, b), strict=True), mask=b["keep"].int()),
        kept,
    ),
    "returns its target as mask": (lambda m, b: {"loss": CE(*plain(m, b)), "mask": b["y"]}, plain),
    "samples in the loss": (
        lambda m, b: CE(samples_last(m, b), b["y"][:, None].expand(-1, 4)),
        lambda m, b: (samples_last(m, b).mT.flatten(0, 1), b["y"].repeat_interleave(4)),
    ),
    "returns samples": (returns_samples, lambda m, b: (samples_last(m, b)[..., :3].mean(-1), b["y"])),
}


def module(step):
    return Stepping(
        step,
        twin=mlp(CLASSES),
        outside=[mlp(CLASSES)],
        accuracy=tm.Accuracy("multiclass", num_classes=CLASSES),
        padded=tm.F1Score("multiclass", num_classes=CLASSES, ignore_index=0),
        errors=tm.MetricCollection([tm.MeanAbsoluteError(), tm.MeanSquaredError()]),
        own=OwnError(),
        dice=Dice(),
    )


@pytest.mark.parametrize("habit", GIVEN)
def test_the_arguments_of_the_loss_are_read(habit):
    loss, meant = GIVEN[habit]
    assert assert_read_as(module(lambda m, b: loss(*meant(m, b))), meant)[1] == []


@pytest.mark.filterwarnings("ignore:Using a target size", "ignore:reduction")
@pytest.mark.parametrize("habit", IMPLIED)
def test_what_the_step_implies_is_read(habit):
    step, meant = IMPLIED[habit]
    options = {"probabilities": False} if meant is binary else {"task": "regression"} if "counts" in habit else {}
    assert assert_read_as(module(step), meant, **options)[1] == []


@pytest.mark.parametrize(
    ("habit", "embeddings"),
    [
        ("masked nodes", lambda m, b: m.net[:2](b["x"])[b["keep"]]),
        ("masked tokens", lambda m, b: m.net[:2](b["seq"])[b["real"]]),
        ("next tokens", lambda m, b: m.net[:2](b["seq"])[:, :-1].flatten(0, 1)),
        ("flat tokens", lambda m, b: m.net[:2](b["seq"]).flatten(0, 1)),
        ("listed classes", lambda m, b: m.net[:2](b["x"])),
        ("tied head", lambda m, b: m.net[:2](b["x"])),
        ("unscaled output", lambda m, b: m.reg[:2](b["x"])),
        ("two views", lambda m, b: two_views(m, b)[0]),
    ],
)
def test_embeddings_follow_their_rows_or_the_predictions_stand_in(habit, embeddings, caplog):
    loss, meant = GIVEN[habit]
    model = module(lambda m, b: loss(*meant(m, b)))
    with caplog.at_level(logging.INFO):
        callback, _ = assert_read_as(model, meant)
    rows = meant_rows(model, lambda m, b: (*meant(m, b), embeddings(m, b)), batches())
    assert_same_calibration(callback.predictor, calibrate(*rows))
    assert ("serve as covariates" in caplog.text) == (habit == "two views")
    assert "worst_slab_coverage" in callback.evaluations["test"].metrics


@pytest.mark.parametrize("habit", ["masked tokens", "time first", "next tokens"])
def test_the_size_of_the_batches_makes_no_difference(habit):
    loss, meant = GIVEN[habit]
    model = module(lambda m, b: loss(*meant(m, b)))
    callbacks = [RobustConformalCallback(max_samples=400) for _ in range(2)]
    for callback, size in zip(callbacks, (CLASSES, 239), strict=True):
        make_trainer(callback).validate(model, batches(size=size), verbose=False)
    assert_same_calibration(callbacks[0].predictor, callbacks[1].predictor)


def test_the_scale_that_the_predictor_expects_is_said_once(caplog):
    trainer = make_trainer(RobustConformalCallback(), max_epochs=2)
    with caplog.at_level(logging.INFO):
        trainer.fit(module(lambda m, b: MSE(*unscaled(m, b))), batches(), batches())
    said = {id(record): record.getMessage() for record in caplog.records if "expects its input" in record.getMessage()}
    (message,) = said.values()
    assert "times 8, plus 50" in message


class Odd(torch.Tensor):
    def new_empty(self, size):
        raise NotImplementedError


@dataclass
class Sample:
    x: torch.Tensor
    truth: torch.Tensor


class Graph:
    def __init__(self, x, y):
        self._store = {"x": x, "truth": y}


PACKINGS = {
    "nested": (lambda x, y: {"a": [y.flip(0), (x, y)]}, lambda b: b["a"][1]),
    "triple": (lambda x, y: (x, y, y.flip(0)), lambda b: b[:2]),
    "dataclass": (Sample, lambda b: (b.x, b.truth)),
    "object": (Graph, lambda b: b._store.values()),
    "subclass": (lambda x, y: [x.as_subclass(Odd), y.as_subclass(Odd)], lambda b: b),
    "one tensor": (lambda x, y: torch.cat([x, y[:, None]], 1), lambda b: (b[:, :-1], b[:, -1].long())),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_the_form_of_the_batch_does_not_matter(packing):
    pack, unpack = PACKINGS[packing]

    def meant(m, b):
        x, y = unpack(b)
        return m.net(x).as_subclass(torch.Tensor), y.as_subclass(torch.Tensor)

    def make_loader(seed):
        return batches(seed, pack=lambda b: pack(b["x"], b["y"]))

    def step(m, b):
        x, y = unpack(b)
        return CE(m.net(x), y)

    assert assert_read_as(Stepping(step), meant, make_loader=make_loader)[1] == []


def test_a_binary_metric_of_one_column_leaves_the_model_its_classes():
    model = Stepping(
        lambda m, b: m.auroc.update(m.net(b[0]).softmax(1)[:, 1], b[1]), net=mlp(2), auroc=tm.AUROC("binary")
    )

    def make_loader(seed):
        data = default_collate(examples(seed))
        return DataLoader(TensorDataset(data["x"], data["keep"].long()), 50)

    callback, said = assert_read_as(model, lambda m, b: (m.net(b[0]), b[1]), make_loader=make_loader)
    assert said == []
    assert callback.predictor(torch.zeros(3, 2)).shape == (3, 2)


def test_a_softmax_in_the_step_leaves_the_predictor_the_logits():
    model = Stepping(lambda m, b: F.nll_loss(m.net(b["x"]).softmax(1).clamp(min=1e-9).log(), b["y"]))
    callback, said = assert_read_as(model, plain)
    preds, target, embeddings = meant_rows(model, lambda m, b: (*plain(m, b), m.net[:2](b["x"])), batches())
    assert said == []
    assert embeddings.shape[1] == HIDDEN
    assert torch.equal(callback.predictor.calibration_scores, calibrate(preds, target, embeddings).calibration_scores)


def test_upsampled_pixels_are_read():
    def meant(m, b):
        return F.interpolate(m.net(b[0]), scale_factor=2, mode="bilinear"), b[1]

    def make_loader(seed):
        generator = torch.Generator().manual_seed(seed)
        images = torch.randn(20, 3, 4, 4, generator=generator)
        return DataLoader(TensorDataset(images, torch.randint(CLASSES, (20, 8, 8), generator=generator)), 8)

    model = Stepping(lambda m, b: CE(*meant(m, b)), net=nn.Conv2d(3, CLASSES, 1))
    assert assert_read_as(model, meant, make_loader=make_loader)[1] == []
