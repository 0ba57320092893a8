import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, RobustPredictor, calibrate, evaluate
from tests.helpers import ANY_ROWS, Model, assert_same_calibration, heteroskedastic, make_trainer, noise_scale

SCORE = {"score": "learned_spread"}


def test_widths_follow_the_noise_and_cover_a_shift_with_less():
    data, new = heteroskedastic(), heteroskedastic(10_000, seed=1)
    learned, default = calibrate(*data, **SCORE), calibrate(*data)
    widths = learned(new[0], new[2]).diff()[:, 0]
    assert torch.corrcoef(torch.stack([widths, noise_scale(new[2])]))[0, 1] > 0.9
    assert learned.rho == default.rho
    assert widths.mean() <= 0.85 * default(new[0]).diff().mean()
    with pytest.warns(UserWarning, match="shift|unlike"):
        assert evaluate(learned, *heteroskedastic(10_000, seed=2, shift=1)).metrics["coverage"] >= 0.9


@pytest.mark.parametrize("width", [5, 400])
def test_standard_coverage_holds_on_average_also_with_more_columns_than_rows(width):
    coverages = []
    for seed in range(30):
        predictor = calibrate(*heteroskedastic(200, width, seed), rho=0, seed=seed, **SCORE)
        coverages.append(
            (predictor.scores(*heteroskedastic(500, width, 100 + seed)) <= predictor.threshold).double().mean()
        )
    coverages = torch.stack(coverages)
    assert 0.9 - 3 * coverages.std() / 30**0.5 <= coverages.mean() <= 0.93


def test_no_rows_spread_depends_on_its_own_target():
    preds, target, features = heteroskedastic(300)

    def spread_of_row_7(target):
        return (target - preds)[7].abs() / calibrate(preds, target, features, rho=0, **SCORE).calibration_scores[7]

    assert spread_of_row_7(target.index_fill(0, torch.tensor(7), 1e3)) == pytest.approx(spread_of_row_7(target))


def test_without_embeddings_it_says_what_to_pass():
    preds, target, features = heteroskedastic(300)
    predictor = calibrate(preds, target, features, **SCORE)
    for call in (
        lambda: calibrate(preds, target, rho=0, **SCORE),
        lambda: predictor(preds),
        lambda: predictor.scores(preds, target),
        lambda: evaluate(predictor, preds, target),
        lambda: predictor.online().update(preds, target),
        lambda: predictor(preds, features[:, 1:]),
    ):
        with pytest.raises(ValueError, match="`embeddings`"):
            call()


def test_it_is_stored_and_exported_with_a_free_batch_size():
    preds, target, features = heteroskedastic(300)
    predictor = calibrate(preds, target, features, **SCORE)
    predictor.save("p.pt")
    rows = {0: ANY_ROWS}
    exported = torch.export.export(
        RobustPredictor.load("p.pt"), (preds[:9], features[:9]), dynamic_shapes=(rows, rows), strict=False
    )
    assert torch.equal(exported.module()(preds, features), predictor(preds, features))


class Unscaling(Model):
    def forward(self, x):
        return self.net(x)[:, 0] * 2 + 1

    def validation_step(self, batch):
        F.mse_loss(self(batch[0]), batch[1])


@pytest.mark.parametrize(
    ("options", "layers"), [({}, 2), ({"embeddings_layer": "net.0"}, 1), ({"covariates_key": 0}, 0)]
)
def test_the_callback_calibrates_tests_and_predicts_from_a_checkpoint(options, layers):
    _, target, x = heteroskedastic(400, 6)
    model, data = (
        Unscaling(nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 1))),
        DataLoader(TensorDataset(x, target), 64),
    )
    trainer = make_trainer(RobustConformalCallback(**SCORE, **options))
    trainer.validate(model, data, verbose=False)
    trainer.save_checkpoint("a.ckpt")
    callback = RobustConformalCallback(**SCORE, **options)
    logged = make_trainer(callback).test(model, data, ckpt_path="a.ckpt", verbose=False)[0]
    make_trainer(callback).predict(model, data, ckpt_path="a.ckpt")
    with torch.no_grad():
        expected = calibrate(model(x), target, model.net[:layers](x), **SCORE)
        sets = expected(model(x), model.net[:layers](x))
    assert_same_calibration(callback.predictor, expected)
    torch.testing.assert_close(torch.cat(callback.predicted_sets), sets, rtol=1e-4, atol=1e-4)
    assert logged["robust_cp/test/set_size"] == pytest.approx(float(sets.diff().mean()), rel=1e-4)
