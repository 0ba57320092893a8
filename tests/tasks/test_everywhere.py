"""Each further task, through the callback, a checkpoint, the report, export and online updates."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, default_collate

from lightning_robust_cp import RobustConformalCallback, RobustPredictor, calibrate, evaluate, reporting
from tests.callback.capture.steps import Stepping, mlp, our_warnings
from tests.helpers import ANY_ROWS, assert_same_calibration, make_trainer
from tests.tasks.simulation import by_group, horizons, inside, patients, recall, tags

BCE = F.binary_cross_entropy_with_logits


def records(seed):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(200, 4, generator=generator) * torch.tensor([0.1, 1, 3, 10])
    columns = {
        "x": torch.randn(200, 6, generator=generator),
        "image": torch.randn(200, 2, 3, 5, generator=generator),
        "tags": (torch.rand(200, 4, generator=generator) < 0.4).float(),
        "pixels": (torch.rand(200, 1, 3, 5, generator=generator) < 0.4).float(),
        "values": values,
        "gaps": values.masked_fill(torch.rand(200, 4, generator=generator) < 0.2, math.nan),
        "label": torch.randint(4, (200,), generator=generator),
        "patient": [f"patient {int(number)}" for number in torch.rand(200, generator=generator) ** 2 * 90],
    }
    return [{name: column[row] for name, column in columns.items()} for row in range(200)]


def skipping_gaps(loss, preds, target):
    return loss(preds[~target.isnan()], target[~target.isnan()])


def by_column(preds, target):
    return sum(F.mse_loss(preds[:, column], target[:, column]) for column in range(4))


def flat(m, b):
    return m.net(b["x"])


def unscaled(m, b):
    return m.net(b["x"]) * torch.tensor([0.1, 1, 3, 10])


def mask(m, b):
    return m.conv(b["image"])


def with_missing_tags(b):
    return b["tags"].masked_fill(b["gaps"].isnan(), math.nan)


# The predictions, the target, the loss, the callback's options, and those of `calibrate`.
CASES = {
    "tags": (flat, "tags", BCE, {}, {"task": "multilabel"}),
    "tags with gaps": (
        flat,
        with_missing_tags,
        lambda p, y: skipping_gaps(BCE, p, y),
        {},
        {"task": "multilabel", "ignore_nan": True},
    ),
    "masks": (mask, "pixels", BCE, {"task": "multilabel"}, {"task": "multilabel"}),
    "per target": (flat, "values", F.mse_loss, {"per_target": True}, {"per_target": True}),
    "joint, unscaled": (unscaled, "values", F.l1_loss, {"joint": True}, {"joint": True}),
    "joint, by column": (flat, "values", by_column, {"joint": True}, {"joint": True}),
    "gaps that the step skips": (
        flat,
        "gaps",
        lambda p, y: skipping_gaps(F.mse_loss, p, y),
        {"per_target": True},
        {"per_target": True, "ignore_nan": True},
    ),
    "gaps that it does not": (
        flat,
        "gaps",
        F.mse_loss,
        {"joint": True, "ignore_nan": True},
        {"joint": True, "ignore_nan": True},
    ),
    "patients": (flat, "label", F.cross_entropy, {"group_key": "patient"}, {"groups": "patient"}),
    "tags of patients": (flat, "tags", BCE, {"group_key": "patient"}, {"task": "multilabel", "groups": "patient"}),
    "joint for patients": (
        flat,
        "values",
        F.mse_loss,
        {"joint": True, "group_key": "patient"},
        {"joint": True, "groups": "patient"},
    ),
    "pixels of an image": (
        mask,
        "pixels",
        BCE,
        {"group_key": "example"},
        {"task": "classification", "groups": "example", "probabilities": False},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_callback_agrees_with_calibrate_from_validation_to_the_report(case):
    predict, key, loss, options, direct = CASES[case]
    target_of = key if callable(key) else lambda batch: batch[key]
    model = Stepping(lambda m, b: loss(predict(m, b), target_of(b)), predict=predict, conv=nn.Conv2d(2, 1, 1))

    @torch.no_grad()
    def rows(seed):
        batch = default_collate(records(seed))
        embeddings = model.net[:2](batch["x"])
        if predict is mask:
            embeddings = batch["image"].mean(dim=(2, 3)) if direct["task"] == "multilabel" else batch["image"]
        groups = {"groups": batch.get(direct["groups"], "example")} if "groups" in direct else {}
        return (predict(model, batch), target_of(batch), embeddings), groups

    trainer = make_trainer(RobustConformalCallback(**options))
    callback = RobustConformalCallback(log_online=True, **options)
    with our_warnings() as said:
        trainer.validate(model, DataLoader(records(0), 64), verbose=False)
        trainer.save_checkpoint("a.ckpt")
        make_trainer(callback).test(model, DataLoader(records(1), 64), ckpt_path="a.ckpt", verbose=False)
        make_trainer(callback).predict(model, DataLoader(records(1), 64))
    assert said == []
    (data, groups), (new, new_groups) = rows(0), rows(1)
    expected = calibrate(*data, **{**direct, **groups})
    assert_same_calibration(RobustPredictor.load("a.ckpt"), expected)
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected(new[0]), rtol=1e-4, atol=1e-4)
    found = callback.evaluations["test"].metrics
    assert found["coverage"] == pytest.approx(evaluate(expected, *new, **new_groups).metrics["coverage"])
    assert found["online_coverage"] > 0.85
    exported = torch.export.export(expected, (new[0][:9],), dynamic_shapes=({0: ANY_ROWS},), strict=False)
    assert torch.equal(exported.module()(new[0]), expected(new[0]))
    if case in ("tags of patients", "per target"):
        assert "<img" in reporting.write_report("a.ckpt").read_text()


def test_the_callback_names_per_target_and_ignore_nan():
    def run(key, **options):
        model = Stepping(lambda m, b: F.mse_loss(flat(m, b), b[key]))
        make_trainer(RobustConformalCallback(**options)).validate(model, DataLoader(records(0), 64), verbose=False)

    with pytest.warns(UserWarning, match="per_target"):
        run("values")
    for options in ({}, {"joint": True}):
        with pytest.raises(ValueError, match="ignore_nan"):
            run("gaps", **options)


def test_a_subsample_keeps_small_groups():
    preds, target, _, groups = patients(100)
    data = list(zip(target[:, None].expand(-1, 6), target, groups, strict=True))
    model = Stepping(lambda m, b: F.mse_loss(m.reg(b[0])[:, 0] * 0, b[1]), reg=mlp(1))
    callback = RobustConformalCallback(rho=0, group_key=2, max_samples=500)
    make_trainer(callback).validate(model, DataLoader(data, 64), verbose=False)
    kept = callback.predictor.calibration.groups.bincount()
    assert (len(kept), int(kept.sum()), int(kept.min())) == (100, 500, 3)
    assert callback.predictor.threshold == pytest.approx(
        calibrate(preds, target, rho=0, groups=groups).threshold, rel=0.02
    )


def streamed(online, preds, target, batches, groups=None):
    issued = []
    for rows in batches:
        issued.append(online(preds[rows]))
        online.update(
            preds[rows],
            target[rows],
            issued[-1] if len(issued) % 2 else None,
            groups=None if groups is None else groups[rows],
        )
    return torch.cat(issued)


def test_online_recall_recovers():
    logits, target, _ = tags(3000, seed=1)
    online = calibrate(*tags(), task="multilabel").online()
    assert recall(streamed(online, logits - 2, target, torch.arange(3000).split(20)), target).mean() == pytest.approx(
        0.9, abs=0.01
    )


@pytest.mark.parametrize("promise", ["per_target", "joint"])
def test_online_intervals_of_several_targets_recover(promise):
    preds, target, _ = horizons(3000, seed=1, scales=(1.0, 1.0, 1.0))
    online = calibrate(*horizons(), **{promise: True}).online()
    covered = inside(streamed(online, preds, target, torch.arange(3000).split(20)), target).double()
    covered = covered.amin(dim=1, keepdim=True) if promise == "joint" else covered
    assert covered.mean(dim=0).tolist() == pytest.approx([0.9] * covered.shape[1], abs=0.01)


def test_online_coverage_counts_each_group_once():
    preds, target, _, groups = patients()
    online = calibrate(preds, target, rho=0, groups=groups).online()
    preds, target, _, groups = patients(2500, seed=1)
    sets = streamed(
        online, preds, 3 * target, torch.arange(len(groups)).split((groups // 20).bincount().tolist()), groups
    )
    assert by_group(inside(sets, 3 * target), groups).mean() == pytest.approx(0.9, abs=0.01)
