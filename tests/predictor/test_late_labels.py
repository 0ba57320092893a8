"""Online sets when labels come late, and when they correct the predictions."""

import math
import random

import pytest
import torch

from lightning_robust_cp import calibrate
from tests.helpers import classification
from tests.predictor.test_online import Doubled, covers, from_noise, stream
from tests.tasks.simulation import inside, tags


def late_stream(online, target_of, days, rows, arrival_of):
    """The issued sets and their targets. `arrival_of` gives the day on which a day's labels come."""
    sets, targets, due = [], [], {}
    for day in range(days):
        sets.append(online(torch.zeros(rows)))
        targets.append(target_of(day, online))
        due.setdefault(arrival_of(day), []).append(day)
        for then in due.pop(day, []):
            online.update(torch.zeros(rows), targets[then], sets[then])
    return torch.cat(sets), torch.cat(targets)


ARRIVALS = {
    "a week late": lambda day: day + 7,
    "20 days late": lambda day: day + 20,
    "in bursts": lambda day: day // 15 * 15 + 20,
    "out of order": lambda day: day + random.Random(day).randrange(30),
}


@pytest.mark.parametrize("arrival", ARRIVALS)
@pytest.mark.sampled
def test_without_drift_late_labels_leave_the_sets_steady(arrival):
    sets, target = late_stream(from_noise().online(), lambda *_: torch.randn(100), 200, 100, ARRIVALS[arrival])
    covered = covers(sets, target).double()
    assert covered.mean() == pytest.approx(0.9, abs=0.015)
    assert covered.unfold(0, 1000, 1).mean(dim=1).min() >= 0.82
    assert sets[:, 1].mean() <= 1.1 * 1.645


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_issued_sets_reach_the_target_where_todays_threshold_misleads(sign):
    """The noise keeps growing or shrinking, so labels that are late are always easier or harder than today's."""

    def target_of(day, _):
        return 1.004 ** (sign * day) * torch.randn(50)

    sets, target = late_stream(from_noise(rho=0).online(), target_of, 600, 50, lambda day: day + 20)
    assert covers(sets, target).double().mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("score", ["absolute", "normalized", "cqr"])
@pytest.mark.parametrize("options", [{}, {"per_target": True}, {"joint": True}], ids=str)
@pytest.mark.sampled
def test_recentering_removes_an_offset_and_a_slope(score, options):
    def shaped(centres):
        columns = {"normalized": [centres, torch.ones_like(centres)], "cqr": [centres - 1, centres + 1]}
        return torch.stack(columns[score], dim=-1) if score in columns else centres

    shape = (3,) if options else ()
    old, new = 1000 + 3 * torch.randn(1000, *shape), 1000 + 3 * torch.randn(3000, *shape)
    predictor = calibrate(shaped(old), old + torch.randn_like(old), rho=0, score=score, **options)
    target = new + (torch.tensor([5.0, -3, 0]) if options else 5) + 0.5 * (new - 1000) + torch.randn_like(new)
    online = predictor.online(recenter=True)
    assert torch.equal(online(shaped(new)), predictor(shaped(new)))
    sets = stream(online, shaped(new), target, size=50)
    covered = inside(sets, target).all(dim=1) if "joint" in options else inside(sets, target)
    assert covered.double().mean() == pytest.approx(0.9, abs=0.012)
    assert sets[1500:].diff().mean() < 1.15 * predictor(shaped(new)).diff().mean()


@pytest.mark.parametrize("form", ["logits", "probabilities", "one logit"])
def test_recentering_removes_a_bias_of_the_classes(form):
    def shaped(logits):
        return {"logits": logits, "probabilities": logits.softmax(1), "one logit": logits.diff()[:, 0]}[form]

    classes = 2 if form == "one logit" else 8
    (old, old_labels, _), (new, labels, _) = (classification(3000, classes, seed=seed) for seed in (0, 1))
    predictor = calibrate(shaped(old), old_labels, rho=0)
    biased = shaped(2 * new + 8 * torch.linspace(-1, 1, classes))
    sets = stream(predictor.online(recenter=True), biased, labels)
    assert covers(sets, labels).double().mean() == pytest.approx(0.9, abs=0.012)
    assert sets[1500:].double().mean() < 1.1 * predictor(shaped(new)).double().mean()


def test_corrections_that_are_out_of_date_fade():
    """Classes come in runs. A correction for the last one rules out the next, until the labels of that come."""
    predictor = calibrate(torch.randn(1000, 12), torch.randint(12, (1000,)), rho=0)
    online = predictor.online(recenter=True)
    logits, labels = torch.randn(120, 50, 12), (torch.arange(6000) // 1000).view(120, 50)
    sets = []
    for day in range(120):
        sets.append(online(logits[day]))
        if day >= 10:
            online.update(logits[day - 10], labels[day - 10], sets[day - 10])
    assert covers(torch.cat(sets), labels.flatten()).double().mean() >= 0.875


def test_recentering_skips_missing_targets_and_is_not_dragged_by_an_outlier():
    preds, target = torch.randn(1000, 2), 3 + torch.randn(1000, 2)
    target[::3, 0] = math.nan
    target[900, 1] = 1e6
    predictor = calibrate(torch.zeros(300, 2), torch.randn(300, 2), rho=0, per_target=True, ignore_nan=True)
    online = predictor.online(recenter=True)
    stream(online, preds, preds + target)
    assert online(torch.zeros(1, 2)).mean(dim=-1)[0].tolist() == pytest.approx([3, 3], abs=0.3)


def test_what_cannot_be_recentered_is_refused_by_name():
    with pytest.raises(ValueError, match="`recenter`.*multilabel"):
        calibrate(*tags(), task="multilabel").online(recenter=True)
    with pytest.raises(ValueError, match="`recenter`.*your own `score`"):
        from_noise(score=Doubled()).online(recenter=True)
