import copy
import gc
import logging
import math
import pickle
import weakref

import pandas as pd
import pytest
import pytorch_lightning
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, calibrate, evaluate
from tests.helpers import (
    Model,
    Steps,
    assert_calibrated_for,
    assert_same_calibration,
    dataset,
    fit,
    loader,
    make_trainer,
    outputs,
    validated,
)

FIGURES = [
    *("coverage", "robust_coverage", "set_size", "empty_rate", "worst_slab_coverage"),
    *("standard_coverage", "standard_set_size", "standard_worst_slab_coverage"),
]


def test_fit_logs_every_key_for_monitors_and_loggers_and_names_its_layer_once(caplog):
    callback, logger = RobustConformalCallback(panel_interval=None), CSVLogger(".")
    monitors = ModelCheckpoint(monitor="robust_cp/val/set_size"), EarlyStopping("robust_cp/val/set_size")
    with caplog.at_level(logging.INFO):
        trainer, model = fit(callback, *monitors, max_epochs=2, logger=logger)
    assert_calibrated_for(callback.predictor, model)
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    keys = {"rho", "threshold", "calibrated", "val/worst_class_coverage", *(f"val/{name}" for name in FIGURES)}
    assert set(table) - {"epoch", "step"} == {f"robust_cp/{key}" for key in keys}
    assert table["step"].tolist() == [past["step"] for past in callback.history] == [1, 3]
    assert monitors[0].best_model_score == pytest.approx(table["robust_cp/val/set_size"].min())
    assert trainer.callback_metrics["robust_cp/threshold"] == pytest.approx(callback.predictor.threshold)
    assert len({id(record) for record in caplog.records if "the input of 'net.4'" in record.getMessage()}) == 1


def test_the_sanity_check_does_not_calibrate():
    class Check(Callback):
        def on_train_start(self, trainer, model):
            with pytest.raises(RuntimeError, match="no usable calibration"):
                _ = callback.predictor
            assert not trainer.callback_metrics

    callback = RobustConformalCallback()
    fit(callback, Check())
    assert len(callback.history) == 1


def test_test_evaluates_without_recalibrating_and_watches_the_shift():
    callback = RobustConformalCallback(rho=0.01, log_adapted=True)
    trainer, model = fit(callback, max_epochs=5)
    predictor, shifted = callback.predictor, TensorDataset(dataset(seed=2).tensors[0] * 0.4, dataset(seed=2).tensors[1])
    with pytest.warns(UserWarning, match="exceeds the rho"):
        logged = trainer.test(model, [loader(seed=3), DataLoader(shifted, 50)], verbose=False)[0]
    assert callback.predictor is predictor
    data = outputs(model, dataset(seed=3))
    assert {name: logged[f"robust_cp/test/{name}"] for name in FIGURES} == pytest.approx(
        {name: evaluate(predictor, *data).metrics[name] for name in FIGURES}
    )
    assert (logged["robust_cp/test/shift_exceeded"], logged["robust_cp/test_1/shift_exceeded"]) == (0, 1)
    data = outputs(model, shifted)
    assert logged["robust_cp/test_1/adapted_coverage"] == pytest.approx(
        evaluate(predictor.adapt(data[0]), *data).metrics["coverage"]
    )


def test_training_is_bit_identical_with_and_without_the_callback():
    def train(*callbacks):
        torch.manual_seed(0)
        model = Model()
        trainer = make_trainer(*callbacks, max_epochs=2, logger=CSVLogger("."))
        trainer.fit(model, DataLoader(dataset(128), 16, shuffle=True), DataLoader(dataset(), 64, shuffle=True))
        return model.state_dict(), torch.get_rng_state()

    torch.testing.assert_close(
        train(RobustConformalCallback(score="aps", rho="sampling", panel_interval=1, max_samples=200)),
        train(),
        rtol=0,
        atol=0,
    )


def test_the_model_keeps_no_hook_and_everything_still_pickles():
    callback = RobustConformalCallback()
    trainer, model = fit(callback)
    assert not any(
        module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module) for module in model.modules()
    )
    assert pickle.loads(pickle.dumps(trainer)).callbacks[0].predictor.threshold == callback.predictor.threshold
    assert_calibrated_for(callback.predictor, copy.deepcopy(model))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precision_never_rounds_the_calibration(precision):
    class Recording(Model):
        def on_validation_start(self):
            self.seen = []

        def validation_step(self, batch):
            embeddings = self.net[:-1](batch[0])
            self.seen.append((self.net[-1](embeddings), batch[1], embeddings))

    callback = RobustConformalCallback()
    _, model = fit(callback, model=Recording(), precision=precision)
    assert_same_calibration(callback.predictor, calibrate(*map(torch.cat, zip(*model.seen, strict=True))), 1e-12)


@pytest.mark.parametrize("whole", [False, True])
def test_a_model_that_was_compiled_and_run_before_is_captured(whole):
    plain = Model()
    model = torch.compile(plain, backend="eager") if whole else Model(torch.compile(plain.net, backend="eager"))
    make_trainer().validate(model, loader(), verbose=False)
    callback = RobustConformalCallback(embeddings_layer="net.3")
    fit(callback, model=model)
    assert_calibrated_for(callback.predictor, Model(plain.net))
    torch._dynamo.reset()


def test_the_pytorch_lightning_namespace_works():
    class Legacy(Steps, pytorch_lightning.LightningModule):
        pass

    callback = RobustConformalCallback()
    _, model = fit(callback, model=Legacy(), kind=pytorch_lightning.Trainer)
    assert_calibrated_for(callback.predictor, model)


def test_two_callbacks_keep_their_own_keys_and_need_their_own_prefix():
    first, second = RobustConformalCallback(0.2), RobustConformalCallback(0.05, prefix="strict")
    trainer, model = fit(first, second)
    assert_calibrated_for(first.predictor, model, alpha=0.2)
    assert_calibrated_for(second.predictor, model, alpha=0.05)
    assert trainer.callback_metrics["strict/threshold"] > trainer.callback_metrics["robust_cp/threshold"]
    assert "forward" not in vars(model)
    with pytest.raises(ValueError, match="own `prefix`"):
        fit(RobustConformalCallback(0.2), RobustConformalCallback(0.05))


@pytest.mark.parametrize(
    ("options", "rows", "calibrations"), [({"limit_val_batches": 2}, 128, 1), ({"val_check_interval": 1}, 301, 2)]
)
def test_partial_and_frequent_validation(options, rows, calibrations):
    callback = RobustConformalCallback()
    fit(callback, **options)
    assert (len(callback.predictor.calibration_scores), len(callback.history)) == (rows, calibrations)


def test_fast_dev_run_goes_through_every_stage_on_a_tiny_batch():
    callback = RobustConformalCallback()
    with pytest.warns(UserWarning, match="too few"):
        trainer, model = fit(callback, val=loader(batch_size=4), fast_dev_run=True)
    assert trainer.test(model, loader(batch_size=4), verbose=False)[0]["robust_cp/test/coverage"] == 1


def test_a_chosen_loader_calibrates_and_the_others_get_their_own_keys():
    callback = RobustConformalCallback(calibration_loader=1)
    trainer, model = fit(callback, val=[loader(200, seed=5), loader()])
    assert_calibrated_for(callback.predictor, model)
    for name, value in evaluate(callback.predictor, *outputs(model, dataset(200, seed=5))).metrics.items():
        assert trainer.callback_metrics[f"robust_cp/val_0/{name}"] == pytest.approx(value)


def test_a_second_loader_gives_the_two_sample_rho():
    model = Model()
    callback = validated(model, [loader(), loader(seed=5, shift=1)], rho="two_sample", shifted_loader=1)
    assert_calibrated_for(
        callback.predictor, model, rho="two_sample", shifted=outputs(model, dataset(seed=5, shift=1))[:2]
    )


@pytest.mark.parametrize("as_dict", [False, True])
def test_predict_delivers_sets(as_dict):
    class Predicting(Model):
        def predict_step(self, batch):
            labels = self(batch[0]).argmax(dim=1)
            return {"preds": labels} if as_dict else labels

    callback = RobustConformalCallback()
    trainer, model = fit(callback, model=Predicting())
    batches, expected = trainer.predict(model, loader(seed=2)), callback.predictor(outputs(model, dataset(seed=2))[0])
    assert torch.equal(torch.cat(callback.predicted_sets), expected)
    assert not as_dict or torch.equal(torch.cat([batch["robust_cp/sets"] for batch in batches]), expected)


def test_regression_logs_widths():
    class Regressor(Model):
        def training_step(self, batch):
            return (self(batch[0])[:, 0] - batch[1]).square().mean()

    x = torch.randn(300, 6)
    data, callback = TensorDataset(x, x[:, 0] + torch.randn(300)), RobustConformalCallback()
    model, trainer = Regressor(nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 1))), make_trainer(callback)
    trainer.fit(model, DataLoader(data, 50), DataLoader(data, 64))
    assert_same_calibration(callback.predictor, calibrate(*outputs(model, data)))
    assert trainer.callback_metrics["robust_cp/val/set_size"] == pytest.approx(2 * callback.predictor.threshold)


@pytest.mark.parametrize("sanity_steps", [0, 2])
@pytest.mark.parametrize("bad_epoch", [0, 1])
@pytest.mark.parametrize("fault", ["NaN", "too few"])
def test_one_bad_epoch_warns_is_never_best_and_the_next_recovers(fault, bad_epoch, sanity_steps):
    class Faulty(Model):
        def validation_step(self, batch):
            x, y = batch
            if self.current_epoch == bad_epoch and not self.trainer.sanity_checking:
                x, y = (x * math.nan, y) if fault == "NaN" else (x, y.masked_fill(torch.arange(len(y)) > 0, -100))
            self(x)
            return {"target": y}

        def on_train_epoch_end(self):
            if self.current_epoch == bad_epoch:
                assert self.trainer.callback_metrics["robust_cp/calibrated"] == 0
                with pytest.raises(RuntimeError, match=fault):
                    _ = callback.predictor

    callback, best = RobustConformalCallback(), ModelCheckpoint(monitor="robust_cp/val/set_size")
    with pytest.warns(UserWarning, match=f"no calibration for epoch {bad_epoch}.*{fault}"):
        trainer, model = fit(
            callback,
            best,
            EarlyStopping("robust_cp/val/set_size"),
            model=Faulty(),
            max_epochs=3,
            num_sanity_val_steps=sanity_steps,
        )
    assert trainer.current_epoch == 3
    assert f"epoch={bad_epoch}" not in best.best_model_path
    assert_calibrated_for(callback.predictor, model)


def test_validate_raises_on_bad_outputs():
    with pytest.raises(ValueError, match="NaN"):
        validated(Model(), loader(shift=math.nan))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preds_layer": "net.44"}, "Similar names"),
        ({"target_key": "y"}, "not in the batch"),
        ({"calibration_loader": 1}, "out of range"),
        ({"score": "cqr"}, "needs `preds` with the columns"),
        ({"class_names": ["a", "b"]}, "3 classes"),
        ({"probabilities": True}, "must be probabilities"),
    ],
    ids=str,
)
def test_a_wrong_configuration_fails_before_the_first_training_step(options, message):
    trainer = make_trainer(RobustConformalCallback(**options))
    with pytest.raises(ValueError, match=message):
        trainer.fit(Model(), loader(), loader())
    assert trainer.global_step == 0


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 2},
        {"prefix": ""},
        {"max_samples": 0},
        {"panel_interval": 0},
        {"preds_layer": nn.ReLU()},
        {"shifted_loader": 1},
        {"rho": "two_sample"},
        {"class_names": "abc"},
    ],
    ids=str,
)
def test_a_bad_option_fails_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustConformalCallback(**options)


def test_a_run_without_validation_warns():
    with pytest.warns(UserWarning, match="will not calibrate"):
        fit(RobustConformalCallback(), limit_val_batches=0)


@pytest.mark.parametrize("crash", [False, True])
def test_buffers_and_hooks_are_freed_also_after_an_exception(crash):
    class Watching(Model):
        def validation_step(self, batch, batch_idx):
            self(batch[0])
            if batch_idx == 2:
                held.extend(map(weakref.ref, callback._epoch.collectors[0]._buffer._storage.values()))
                if crash:
                    raise KeyError("in the step")

    held, callback, model = [], RobustConformalCallback(), Watching()
    try:
        fit(callback, model=model)
    except KeyError:
        assert crash
    gc.collect()
    assert [reference() for reference in held] == [None] * 4
    assert "forward" not in vars(model)
    assert not model.net[-1]._forward_pre_hooks
