import argparse
import json
import math
from pathlib import Path

import pytest
import torch

from lightning_robust_cp import (
    OnlinePredictor,
    RobustConformalCallback,
    RobustPredictor,
    ShiftMonitor,
    calibrate,
    evaluate,
    reporting,
    scores,
)
from tests.helpers import Model, chi2, classification, fit, heteroskedastic, loader, make_trainer

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (classification, {"score": scores.RAPS(penalty=0.1), "rho": "kernel", "seed": 3}),
        (classification, {"per_class": True, "rho": 0.01, "confidence": 0.6, "non_empty": True}),
        (heteroskedastic, {"divergence": "tv"}),
    ],
)
def test_a_saved_predictor_opens_whole_and_safely(make, options):
    predictor, data = calibrate(*make(), **options), make(seed=1)
    predictor.save("new/p.pt")
    assert torch.load("new/p.pt", weights_only=True)["version"] == 3
    loaded = RobustPredictor.load("new/p.pt")
    assert torch.equal(loaded(data[0]), predictor(data[0]))
    assert evaluate(loaded, *data) == evaluate(predictor, *data)


def test_no_embeddings_or_logits_are_stored():
    calibrate(*classification(1000, classes=100, width=300)).save("p.pt")
    assert Path("p.pt").stat().st_size < 1000 * 32 + 300 * 11 * 8 + 10_000  # 4 numbers a row, and 11 a column


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    predictor = calibrate(*classification())
    predictor.save("p.pt")

    def fail(state, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        predictor.with_options(rho=0).save("p.pt")
    assert [path.name for path in Path().iterdir()] == ["p.pt"]
    assert RobustPredictor.load("p.pt").threshold == predictor.threshold


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path, state: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path, state: path.write_bytes(b""), "truncated"),
        (lambda path, state: path.write_text("alpha: 0.1"), "not a torch file"),
        (lambda path, state: torch.save({"weight": torch.ones(2)}, path), "neither"),
        (lambda path, state: torch.save({"state_dict": {}}, path), "holds no calibration"),
        (lambda path, state: torch.save(argparse.Namespace(), path), "weights_only=False"),
        (lambda path, state: torch.save({**state, "version": 4}, path), "Upgrade"),
        (lambda path, state: torch.save({"format": state["format"], "version": 1}, path), "incomplete"),
    ],
)
def test_a_bad_file_is_named(damage, message):
    calibrate(*classification()).save("p.pt")
    damage(Path("p.pt"), torch.load("p.pt"))
    with pytest.raises(ValueError, match=message):
        RobustPredictor.load("p.pt")


def test_a_users_own_code_is_passed_again_on_loading():
    def doubled(log_probs, noise):
        return -2 * log_probs

    logits, labels, embeddings = classification()
    predictor = calibrate(logits, labels, embeddings, score=doubled, divergence=chi2)
    predictor.save("p.pt")
    with pytest.raises(ValueError, match=r"custom \(doubled\)"):
        RobustPredictor.load("p.pt")
    without_divergence = RobustPredictor.load("p.pt", score=doubled)
    assert torch.equal(without_divergence(logits), predictor(logits))
    with pytest.raises(ValueError, match="divergence=f"):
        without_divergence.with_options(rho=0.01)
    assert RobustPredictor.load("p.pt", score=doubled, divergence=chi2).coverage_bound(0.1) == predictor.coverage_bound(
        0.1
    )
    assert "custom (doubled)" in reporting.write_report("p.pt").read_text()


@pytest.mark.parametrize("name", ["v1_classification.pt", "v1_regression.pt", "v1.ckpt"])
def test_each_format_version_gives_the_sets_that_it_gave_when_it_was_written(name):
    expected, predictor = (
        json.loads((FIXTURES / "v1_expected.json").read_text())[name],
        RobustPredictor.load(FIXTURES / name),
    )
    preds = torch.tensor(expected["preds"])
    torch.testing.assert_close(predictor(preds), torch.tensor(expected["sets"]))
    assert predictor.with_options(alpha=0.3).threshold == expected["threshold_at_alpha_0.3"]
    torch.testing.assert_close(
        predictor.calibration.direction(torch.tensor(expected["embeddings"])).tolist(),
        expected["projection"],
        rtol=1e-4,
        atol=1e-6,
    )


def test_a_version_1_checkpoint_tests_reports_and_resumes():
    callback = RobustConformalCallback()
    make_trainer(callback).test(Model(), loader(), ckpt_path=FIXTURES / "v1.ckpt", verbose=False)
    assert callback.predictor.threshold == RobustPredictor.load(FIXTURES / "v1.ckpt").threshold
    assert "<img" in reporting.write_report(FIXTURES / "v1.ckpt", "report.html").read_text()
    fit(callback, ckpt_path=FIXTURES / "v1.ckpt", max_epochs=3)
    assert len(callback.history) == 3


V2_EXPECTED = torch.load(FIXTURES / "v2_expected.pt")


@pytest.mark.parametrize("name", V2_EXPECTED["sets"])
def test_version_2_gives_the_sets_that_it_gave_when_it_was_written(name):
    preds, embeddings, sets = V2_EXPECTED["sets"][name]
    torch.testing.assert_close(RobustPredictor.load(FIXTURES / name)(preds, embeddings), sets)


def test_a_version_2_stream_goes_on_and_its_summary_tells_unfamiliar_inputs():
    logits, labels, embeddings = V2_EXPECTED["stream"]
    online = OnlinePredictor.load(FIXTURES / "v2_online.pt")
    (stored,) = torch.load(FIXTURES / "v2_online.pt")["online"]
    assert online.threshold == stored["threshold"]
    online.update(logits, labels, groups=torch.arange(len(labels)))
    assert online.get_extra_state()["online"][0]["labels"] == stored["labels"] + len(labels)
    for offset in (0, 3):
        monitor = ShiftMonitor(RobustPredictor.load(FIXTURES / "v2_groups.pt"))
        monitor.update(logits, embeddings + offset)
        assert monitor.unfamiliar() == bool(offset)


def test_a_version_2_checkpoint_restores_its_test_and_resumes():
    callback = RobustConformalCallback()
    make_trainer(callback).predict(Model(), loader(), ckpt_path=FIXTURES / "v2.ckpt")
    assert callback.evaluations["test"].metrics["coverage"] == V2_EXPECTED["test coverage"]
    fit(callback, ckpt_path=FIXTURES / "v2.ckpt", max_epochs=2)
    assert len(callback.history) == 2


def test_a_version_2_class_with_too_few_groups_opens_with_an_infinite_threshold():
    stored = torch.load(FIXTURES / "v2_few_groups.pt")["class_thresholds"].tolist()
    with pytest.warns(UserWarning, match="too few groups"):
        predictor = RobustPredictor.load(FIXTURES / "v2_few_groups.pt")
    assert stored[2] < math.inf
    assert predictor.class_thresholds.tolist() == [*stored[:2], math.inf]


V3_EXPECTED = torch.load(FIXTURES / "v3_expected.pt")


def test_version_3_gives_the_sets_and_alarms_that_it_gave_when_it_was_written():
    preds, embeddings, sets, shift = V3_EXPECTED["v3_tokens.pt"]
    predictor = RobustPredictor.load(FIXTURES / "v3_tokens.pt")
    assert torch.equal(predictor(preds), sets)
    torch.testing.assert_close(ShiftMonitor(predictor)(preds, embeddings), shift)


def test_a_version_3_stream_keeps_its_correction():
    preds, sets = V3_EXPECTED["v3_online.pt"]
    torch.testing.assert_close(OnlinePredictor.load(FIXTURES / "v3_online.pt")(preds), sets)


@pytest.mark.parametrize("name", ["v3_strata.pt", "v3_online_strata.pt"])
def test_version_3_keeps_strata_and_weights(name):
    preds, per_row, sets = V3_EXPECTED[name]
    assert torch.equal(RobustPredictor.load(FIXTURES / name)(preds, **per_row), sets)
