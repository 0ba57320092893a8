import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch

from lightning_robust_cp import (
    OnlinePredictor,
    RobustConformalCallback,
    RobustCoverage,
    RobustPredictor,
    SetSize,
    calibrate,
    evaluate,
    scores,
)
from tests.helpers import Model, classification, dataset, heteroskedastic, loader, make_trainer, outputs


def stream(online, preds, target, embeddings=None, size=20):
    """The sets that were issued, with each batch's labels given right after it."""
    issued = []
    for start in range(0, len(target), size):
        part = slice(start, start + size)
        given = None if embeddings is None else embeddings[part]
        issued.append(online(preds[part], given))
        online.update(preds[part], target[part], issued[-1], given)
    return torch.cat(issued)


def covers(sets, target):
    if sets.dtype == torch.bool:
        return sets.gather(1, target[:, None])[:, 0]
    return (sets[:, 0] <= target) & (target <= sets[:, 1])


def from_noise(scale=1.0, **options):
    return calibrate(torch.zeros(1000), scale * torch.randn(1000), **{"rho": 0.02, **options})


NOISE = {
    "steady": torch.ones(3000),
    "jump": torch.full((3000,), 20.0),
    "drop": torch.full((3000,), 0.05),
    "growth": torch.logspace(0, 3, 3000),
    "seasons": 1.5 + torch.linspace(0, 30, 3000).sin(),
}


@pytest.mark.parametrize("drift", NOISE)
def test_a_drifting_stream_is_covered_with_finite_sets(drift):
    target = NOISE[drift] * torch.randn(3000)
    sets = stream(from_noise().online(), torch.zeros(3000), target)
    covered = covers(sets, target).double()
    assert sets.isfinite().all()
    assert covered.mean() == pytest.approx(0.9, abs=0.01)
    assert covered.unfold(0, 400, 1).mean(dim=1).min() >= 0.78


@pytest.mark.parametrize("alpha", [0.1, *(pytest.param(alpha, marks=pytest.mark.slow) for alpha in (0.02, 0.4))])
@pytest.mark.parametrize("adversary", ["just above", "just below", "lulls and bursts"])
def test_the_long_run_miss_rate_is_alpha_against_an_adversary_that_sees_the_threshold(adversary, alpha):
    online, misses, steps = from_noise(alpha=alpha, rho=0).online(), 0, 600
    for step in range(steps):
        attacks = {"just above": True, "just below": False, "lulls and bursts": step % 100 >= 70}[adversary]
        target = torch.full((10,), np.clip(online.threshold + (0.05 if attacks else -0.05), 0, 8), dtype=torch.float64)
        misses += int((~covers(online(torch.zeros(10)), target)).sum())
        online.update(torch.zeros(10), target)
    assert misses / (10 * steps) == pytest.approx(alpha, abs=0.02)


def test_the_scale_of_the_scores_makes_no_difference():
    calibration, target = torch.randn(500).double(), 3 * torch.randn(600).double()

    def widths(scale):
        online = calibrate(torch.zeros(500), scale * calibration, rho=0.02).online()
        return stream(online, torch.zeros(600).double(), scale * target) / scale

    torch.testing.assert_close(widths(2.0**-30), widths(2.0**30))


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.slow
def test_batches_of_any_size_are_followed_without_swinging(size):
    count = 2000 if size == 1 else 40_000
    target = 3 * torch.randn(count)
    sets = stream(from_noise().online(), torch.zeros(count), target, size=size)
    assert covers(sets, target).double().mean() == pytest.approx(0.9, abs=0.01)
    assert sets[count // 2 :, 1].mean() == pytest.approx(3 * 1.645, rel=0.1)


def test_a_tenth_of_the_labels_five_batches_late_keeps_the_coverage():
    online, target, waiting, covered = from_noise().online(), torch.linspace(1, 5, 8000) * torch.randn(8000), [], []
    for batch in target.split(20):
        sets, is_labelled = online(torch.zeros(20)), torch.rand(20) < 0.1
        covered.append(covers(sets, batch))
        waiting.append((torch.zeros(20)[is_labelled], batch[is_labelled], sets[is_labelled]))
        if len(waiting) > 5:
            online.update(*waiting.pop(0))
    assert torch.cat(covered).double().mean() >= 0.88


class Doubled(scores.RegressionScore):
    def __call__(self, preds, target):
        return 2 * (preds[:, 0] - target).abs()

    def interval(self, preds, threshold):
        return torch.cat([preds - threshold / 2, preds + threshold / 2], dim=1)


@pytest.mark.parametrize("score", ["nll", "lac", "margin", "aps", "raps", "saps"])
def test_every_classification_score_recovers_from_changed_labels(score):
    logits, labels, _ = classification(3000, seed=1)
    labels[::3] = (labels[::3] + 1) % 5
    sets = stream(calibrate(*classification(), score=score).online(), logits / 2, labels)
    assert covers(sets, labels).double().mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("score", ["absolute", "normalized", "cqr", "learned_spread", Doubled()])
def test_every_regression_score_recovers_from_a_bias(score):
    def shaped(preds):
        second = {"normalized": torch.ones_like(preds), "cqr": preds + 1}.get(score if isinstance(score, str) else "")
        return preds if second is None else torch.stack([preds, second], dim=1)

    (preds, target, features), (new_preds, new_target, new_features) = heteroskedastic(), heteroskedastic(3000, seed=1)
    online = calibrate(shaped(preds), target, features, score=score).online()
    sets = stream(online, shaped(new_preds), new_target + 3, new_features)
    assert covers(sets, new_target + 3).double().mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.slow
def test_each_class_keeps_its_own_coverage():
    logits, labels, _ = classification(9000, classes=3, seed=1)
    logits[:, 0] -= 2
    online = calibrate(*classification(900, classes=3)[:2], rho=0, per_class=True).online()
    covered = covers(stream(online, logits, labels), labels).double()
    assert [float(covered[labels == label].mean()) for label in range(3)] == pytest.approx([0.9] * 3, abs=0.01)


def test_sets_that_are_never_empty_save_up_no_credit_in_easy_times():
    logits, labels, _ = classification(8000, seed=1)
    labels[:6000] = logits[:6000].argmax(dim=1)
    sets = stream(calibrate(*classification(), non_empty=True).online(), logits, labels)
    assert sets.any(dim=1).all()
    assert covers(sets, labels).double().unfold(0, 400, 1).mean(dim=1).min() >= 0.78


def test_it_starts_from_the_robust_sets_and_leaves_the_predictor_alone():
    predictor, (logits, labels, _) = calibrate(*classification(), score="aps"), classification(seed=1)
    online, before = predictor.online(), predictor(logits)
    assert torch.equal(online(logits), before)
    twin = copy.deepcopy(online)
    online.update(logits, labels)
    twin.update(logits, labels, before)
    assert online.threshold == twin.threshold != predictor.threshold
    assert torch.equal(predictor(logits), before)
    with pytest.raises(TypeError, match="RobustPredictor"):
        evaluate(online, logits, labels)


def test_an_infinite_start_gives_a_finite_threshold():
    with pytest.warns(UserWarning, match="too few"):
        assert math.isfinite(calibrate(torch.randn(5, 3), torch.zeros(5).long(), rho=0).online().threshold)


@pytest.mark.parametrize(("every", "is_ever_infinite"), [(3, True), (50, False)])
def test_labels_of_probability_0_are_covered_if_more_than_alpha_have_it(every, is_ever_infinite):
    logits, labels, _ = classification(5000, seed=1)
    logits[::every].scatter_(1, labels[::every, None], -math.inf)
    sets = stream(calibrate(*classification(), rho=0).online(), logits, labels)
    assert covers(sets, labels).double().mean() == pytest.approx(0.9, abs=0.012)
    assert covers(sets, labels)[::every].any() == is_ever_infinite


def through_a_file(load):
    def resume(online, fresh):
        online.save("online.pt")
        return load("online.pt")

    return resume


def through_a_state_dict(online, fresh):
    buffer = io.BytesIO()
    torch.save(online.state_dict(), buffer)
    fresh.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "resume",
    [
        through_a_file(OnlinePredictor.load),
        through_a_file(RobustPredictor.load),
        through_a_state_dict,
        lambda online, _: pickle.loads(pickle.dumps(online)),
    ],
)
@pytest.mark.parametrize("recenter", [False, True])
def test_a_resumed_stream_equals_an_unbroken_one(resume, recenter):
    predictor, (preds, target, _) = calibrate(*heteroskedastic()), heteroskedastic(1000, seed=1, shift=1)
    broken = predictor.online(recenter=recenter)
    first = stream(broken, preds[:400], target[:400])
    second = stream(resume(broken, predictor.online()), preds[400:], target[400:])
    assert torch.equal(torch.cat([first, second]), stream(predictor.online(recenter=recenter), preds, target))


def test_the_state_does_not_grow():
    online, sizes = from_noise().online(recenter=True), []
    for _ in range(2):
        stream(online, torch.zeros(2000), torch.randn(2000), size=100)
        sizes.append(len(pickle.dumps(online)))
    assert sizes[1] <= sizes[0] + 16


@pytest.mark.parametrize(
    "spoil",
    [
        lambda logits, labels, sets: (logits * math.nan, labels, sets),
        lambda logits, labels, sets: (logits, labels + 9, sets),
        lambda logits, labels, sets: (logits, labels[1:], sets),
        lambda logits, labels, sets: (logits, labels, sets[1:]),
        lambda logits, labels, sets: (logits, labels, sets[:, 1:]),
        lambda logits, labels, sets: (logits, labels, logits),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(spoil):
    online, (logits, labels, _) = calibrate(*classification()).online(), classification(50, seed=1)
    before = pickle.dumps(online.get_extra_state()["online"][0]["recent"].tolist()), online.threshold
    with pytest.raises(ValueError, match="`"):
        online.update(*spoil(logits, labels, online(logits)))
    assert (pickle.dumps(online.get_extra_state()["online"][0]["recent"].tolist()), online.threshold) == before


@pytest.mark.parametrize("options", [{}, {"non_empty": True}, {"per_class": True, "rho": 0}], ids=str)
def test_the_callback_replays_a_test_loader_as_a_user_would(options):
    model, callback = Model(), RobustConformalCallback(log_online=True, **options)
    trainer = make_trainer(callback)
    trainer.validate(model, loader(), verbose=False)
    logged = trainer.test(model, loader(500, seed=2, shift=1), verbose=False)[0]
    logits, labels, _ = outputs(model, dataset(500, seed=2, shift=1))
    sets = stream(callback.predictor.online(), logits, labels)
    assert logged["robust_cp/test/online_coverage"] == pytest.approx(float(RobustCoverage()(sets, labels)))
    assert logged["robust_cp/test/online_set_size"] == pytest.approx(float(SetSize()(sets)))
    assert callback.evaluations["test"].tables["online"]["online"][-1] == covers(sets, labels)[-100:].double().mean()
