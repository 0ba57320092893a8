"""Strata. `tests/promises` holds their thresholds to the promise; this is about ids, new strata, and the rest."""

import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_robust_cp import OnlinePredictor, RobustCoverage, RobustPredictor, calibrate, evaluate
from tests.helpers import classification
from tests.predictor.test_online import covers

NOISE = torch.tensor([1.0, 5.0, 0.2])


def sites(n):
    """Predictions of 0, targets whose noise differs by site, and the sites."""
    site = torch.randint(3, (n,))
    return torch.zeros(n), NOISE[site] * torch.randn(n), site


DAYS = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
SPELLINGS = {
    "numbers": [[3, 7, -1], [3.0, 7.0, -1.0], ["3", "7", "-1"], torch.tensor([3, 7, -1]), np.array([3, 7, -1], "i1")],
    "fractions": [[0.1, 0.2, 2], torch.tensor([0.1, 0.2, 2]), pd.Series([0.1, 0.2, 2])],
    "text": [["a", "007", 7], np.array([b"a", b"007", b"7"]), pd.Series(["a", "007", "7"], dtype="category")],
    "dates": [
        DAYS,
        np.array(DAYS, "M8[D]"),
        np.array(DAYS, "M8[ns]"),
        pd.to_datetime(DAYS, utc=True),
        [*map(str, DAYS)],
    ],
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_an_id_is_the_same_stratum_in_any_container(kind):
    preds, target, site = sites(300)
    first = SPELLINGS[kind][0]
    predictor = calibrate(preds, target, rho=0.01, strata=[first[number] for number in site])
    expected = torch.cat([calibrate(preds[site == k], target[site == k], rho=0.01)(preds[:1]) for k in range(3)])
    assert set(predictor.stratum_thresholds) == set(map(str, first))
    for ids in SPELLINGS[kind]:
        assert torch.equal(predictor(preds[:3], strata=ids), expected)
    assert torch.equal(predictor(preds[:2], strata=first[1]), expected[[1, 1]])


@pytest.mark.parametrize("missing", [None, math.nan, pd.NA, pd.NaT, np.datetime64("NaT")], ids=str)
def test_a_missing_id_is_refused(missing):
    with pytest.raises(ValueError, match="`strata` has missing ids"):
        calibrate(torch.zeros(2), torch.randn(2), rho=0, strata=["a", missing])


def test_a_small_stratum_is_infinite_and_a_new_one_gets_the_largest_finite_threshold():
    with pytest.warns(UserWarning, match="stratum 'tiny' has 3. Use at least 9"):
        predictor = calibrate(
            torch.zeros(41), torch.arange(41.0), rho=0, strata=["low"] * 19 + ["high"] * 19 + ["tiny"] * 3
        )
    assert predictor.stratum_thresholds == {"low": 17, "high": 36, "tiny": math.inf}
    with pytest.warns(UserWarning, match="never seen the stratum 'new'.*nothing is promised"):
        assert predictor(torch.zeros(2), strata=["new", "low"])[:, 1].tolist() == [36, 17]
    with pytest.warns(UserWarning, match="never seen"):
        assert predictor.p_values([0.0, 0.0], [36.0, 36.5], strata="new").tolist() == [0.15, 0.1]
    with pytest.warns(UserWarning, match="never seen"):
        assert evaluate(predictor, [0.0, 0.0], [36.0, 36.5], strata="new").metrics["coverage"] == 0.5


def test_strata_are_neither_left_out_nor_ignored():
    preds, target, site = sites(100)
    predictor, plain = calibrate(preds, target, rho=0, strata=site), calibrate(preds, target, rho=0)
    for use in (predictor, predictor.online(), lambda preds: evaluate(predictor, preds, target)):
        with pytest.raises(ValueError, match="Pass `strata=`"):
            use(preds)
    with pytest.raises(ValueError, match="Pass `strata=`"):
        predictor.online().update(preds, target)
    with pytest.raises(ValueError, match="calibrated without `strata`"):
        plain(preds, strata=site)
    with pytest.raises(ValueError, match="`adapt` does not support `strata`"):
        predictor.adapt(preds)
    with pytest.raises(ValueError, match="`preds` and `strata` have the same index labels"):
        predictor(pd.Series(preds), strata=pd.Series(site)[::-1])


def test_evaluate_shows_the_stratum_that_one_threshold_neglects():
    preds, target, site = sites(3000)
    evaluation = evaluate(calibrate(preds, target, rho=0), preds, target, strata=site)
    assert evaluation.metrics["worst_stratum_coverage"] == evaluation.tables["strata"]["robust"][1] < 0.75


def test_that_one_stratum_is_harder_is_no_shift_to_withstand():
    preds, target, site = sites(3000)
    embeddings = torch.stack([NOISE[site], torch.randn(3000)], dim=1)
    pooled = calibrate(preds, target, embeddings).rho
    assert calibrate(preds, target, embeddings, strata="all").rho == pooled
    assert calibrate(preds, target, embeddings, strata=site).rho < pooled / 5


def test_the_tokens_of_an_example_share_its_stratum():
    logits, labels, _ = classification(400)
    site = torch.randint(2, (100,))
    flat = calibrate(logits, labels, rho=0, strata=site.repeat_interleave(4))
    predictor = calibrate(logits.view(100, 4, -1), labels.view(100, 4), rho=0, strata=site, class_dim=-1)
    expected = flat(logits, strata=site.repeat_interleave(4))
    assert torch.equal(predictor(logits.view(100, 4, -1), strata=site).flatten(0, 1), expected)


def test_the_metric_gives_the_worst_stratum_over_all_batches():
    metric = RobustCoverage()
    sets = torch.tensor([[True, False]] * 4)
    metric.update(sets, torch.tensor([0, 0, 0, 1]), strata=["a", "a", "b", "b"])
    metric.update(sets, torch.tensor([0, 0, 0, 0]), strata=["b", "c", "b", "a"])
    assert metric.compute() == 0.75
    metric.update(sets, torch.tensor([0, 0, 0, 0]))
    with pytest.raises(ValueError, match="Some batches had `strata`"):
        metric.compute()


@pytest.mark.parametrize("recenter", [False, True])
def test_online_sets_follow_each_stratum_and_take_in_a_new_one(recenter):
    preds, target, site = sites(600)
    predictor = calibrate(preds[site < 2], target[site < 2], rho=0.01, strata=site[site < 2])
    online = predictor.online(recenter=recenter)
    assert online.stratum_thresholds == predictor.stratum_thresholds
    preds, target, site = sites(9000)
    target = target * torch.tensor([4.0, 0.3, 1])[site]

    def issue_and_learn(rows):
        issued = online(preds[rows], strata=site[rows])
        online.update(preds[rows], target[rows], issued, strata=site[rows])
        return issued

    with pytest.warns(UserWarning, match="never seen the stratum '2'") as said:
        sets = [issue_and_learn(rows) for rows in torch.arange(9000).split(60)]
    assert len(said) == 1
    covered = covers(torch.cat(sets), target).double()
    assert [covered[site == k].mean() for k in range(3)] == pytest.approx([0.9] * 3, abs=0.02)

    online.save("online.pt")
    copies = [online, OnlinePredictor.load("online.pt"), pickle.loads(pickle.dumps(online))]
    for copy in copies:
        copy.update(preds[:90], target[:90], strata=site[:90])
        assert torch.equal(copy(preds[:90], strata=site[:90]), online(preds[:90], strata=site[:90]))


def test_a_file_gives_the_sets_without_the_users_divergence():
    preds, target, site = sites(300)
    per_row = {"strata": site, "weights": 1 + torch.rand(300)}
    predictor = calibrate(preds, target, rho=0.01, divergence=lambda t: (t - 1) ** 2, **per_row)
    predictor.save("p.pt")
    assert torch.equal(RobustPredictor.load("p.pt")(preds, **per_row), predictor(preds, **per_row))
