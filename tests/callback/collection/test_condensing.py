import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp._tasks.classification import ClassScorer
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.callback._collection import condenser
from lightning_robust_cp.scores._registry import resolve_score
from tests.helpers import Model, make_trainer

CLASSES = 1500


class Language(Model):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(nn.Linear(8, CLASSES))

    def validation_step(self, batch, batch_idx=0, dataloader_idx=0):
        F.cross_entropy(self(batch[0]).flatten(0, 1), batch[1].flatten())


class Stream:
    """Has no length, so that the callback cannot know beforehand how many rows will come."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


def texts(seed, sharpness=8, batch_size=8):
    generator = torch.Generator().manual_seed(seed)
    x = sharpness * torch.randn(40, 10, 8, generator=generator)
    tokens = torch.multinomial(Language()(x).detach().softmax(-1).flatten(0, 1), 1, generator=generator).view(40, 10)
    tokens[::3, 6:] = -100
    return DataLoader(TensorDataset(x, tokens), batch_size)


def run(val, test, **options):
    callback, model = RobustConformalCallback(log_online=True, **options), Language()
    trainer = make_trainer(callback)
    trainer.validate(model, val, verbose=False)
    trainer.test(model, test, verbose=False)
    return callback


@pytest.mark.parametrize(
    ("options", "sharpness", "wrap"),
    [({}, 4, list), ({"score": "margin"}, 8, Stream), ({"alpha": 0.6, "rho": 0, "non_empty": True}, 20, Stream)],
)
def test_scores_and_coverage_stay_exact_and_sizes_close(options, sharpness, wrap, monkeypatch):
    val, test = (texts(seed, sharpness) for seed in (0, 1))
    whole = run(val, test, **options)
    monkeypatch.setattr(condenser, "MOST_KEPT_BYTES", 200 * CLASSES * 4)
    condensed = run(DataLoader(wrap(val), None) if wrap is list else wrap(val), test, **options)
    assert len(condensed.predictor.calibration_scores) == 344
    assert torch.equal(condensed.predictor.calibration_scores, whole.predictor.calibration_scores)
    assert condensed.predictor.threshold == whole.predictor.threshold
    for stage, expected in whole.evaluations.items():
        for name, value in condensed.evaluations[stage].metrics.items():
            assert value == pytest.approx(expected.metrics[name], rel=0.025 if "size" in name else 1e-12), name
        found = condensed.evaluations[stage].tables["hardest"]
        assert [members[:10] for members in found["set"]] == [
            members[:10] for members in expected.tables["hardest"]["set"]
        ]
    if not options:
        assert condensed.evaluations["val"].metrics["set_size"] != whole.evaluations["val"].metrics["set_size"]


def test_random_scores_do_not_depend_on_the_batches(monkeypatch):
    monkeypatch.setattr(condenser, "MOST_KEPT_BYTES", 0)
    few, many = (run(texts(0, batch_size=size), texts(1), score="aps", rho=0).predictor for size in (5, 20))
    torch.testing.assert_close(few.calibration_scores, many.calibration_scores, rtol=1e-4, atol=1e-5)
    assert few.calibration_scores.mean() == pytest.approx(0.5, abs=0.05)  # for a true model they are uniform


def test_bad_outputs_are_named(monkeypatch):
    monkeypatch.setattr(condenser, "MOST_KEPT_BYTES", 0)
    val = texts(0)
    val.dataset.tensors[0][20, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        run(val, val)


@pytest.mark.parametrize("score", ["nll", "lac", "aps", "raps", "saps"])
@pytest.mark.parametrize("kind", ["float32", "float64", "bfloat16", "probabilities", "all tied"])
def test_one_sort_of_the_outputs_gives_what_the_scores_of_all_labels_give(score, kind):
    generator = torch.Generator().manual_seed(0)
    preds = 4 * torch.randn(200, CLASSES, generator=generator)
    preds[:, 7] = -torch.inf
    labels = torch.multinomial((preds / 2).softmax(1), 1, generator=generator)[:, 0]
    labels[:2] = torch.tensor([7, 0])
    others = {"probabilities": preds.softmax(1), "all tied": torch.zeros_like(preds)}
    preds = others[kind] if kind in others else preds.to(getattr(torch, kind))
    noise = torch.rand(200, 1, generator=generator, dtype=torch.float64)
    known = resolve_score(score)

    def condensed(score, count=200):
        scorer = ClassScorer(score, CLASSES, kind == "probabilities", 0)
        return scorer.condense(LabelledOutputs(preds[:count], labels[:count]), noise[:count])

    found, expected = condensed(known), condensed(lambda *args: known(*args))
    assert torch.equal(found[:, :3], expected[:, :3])
    torch.testing.assert_close(found[:, 13:], expected[:, 13:], rtol=1e-14, atol=0)
    assert torch.equal(preds.gather(1, found[:, 3:13].long()), preds.topk(10).values)
    assert condensed(known, 0).shape == (0, found.shape[1])
