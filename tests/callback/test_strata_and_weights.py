from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback, RobustPredictor, calibrate, evaluate, reporting
from tests.helpers import Model, dataset, make_trainer, outputs

NAMES = ["<b>north</b>", r"$\nonsense$", "=1+1"]


def rows(n=301, seed=0, leave_out=()):
    full = [{"x": x, "y": y, "site": NAMES[row % 3], "w": 1 + row % 4} for row, (x, y) in enumerate(dataset(n, seed))]
    return [{key: value for key, value in row.items() if key not in leave_out} for row in full]


def per_row(data):
    return {"strata": [row["site"] for row in data], "weights": [row["w"] for row in data]}


class FromDicts(Model):
    def validation_step(self, batch):
        F.cross_entropy(self(batch["x"]), batch["y"])

    def predict_step(self, batch):
        return self(batch["x"])


def run(**options):
    callback = RobustConformalCallback(rho=0.01, **{"strata_key": "site", "weight_key": "w", **options})
    trainer, model = (
        make_trainer(callback, logger=CSVLogger(".") if "panel_interval" in options else False),
        FromDicts(),
    )
    trainer.validate(model, DataLoader(rows(), 16), verbose=False)
    return callback, trainer, model


def test_strata_and_weights_reach_the_checkpoint_the_test_predictions_and_the_report():
    callback, trainer, model = run(panel_interval=1)
    expected = calibrate(*outputs(model), rho=0.01, **per_row(rows()))
    assert callback.predictor.stratum_thresholds == pytest.approx(expected.stratum_thresholds, rel=1e-5)

    new, (logits, labels, _) = rows(200, 1), outputs(model, dataset(200, 1))
    (logged,) = trainer.test(model, DataLoader(new, 16), verbose=False)
    for name in ("worst_stratum_coverage", "weighted_coverage", "set_size"):
        counted = evaluate(expected, logits, labels, **per_row(new)).metrics[name]
        assert logged[f"robust_cp/test/{name}"] == pytest.approx(counted)
    assert len(list(Path().rglob("strata.png"))) == 2

    trainer.save_checkpoint("last.ckpt")
    sets = RobustPredictor.load("last.ckpt")(logits, **per_row(new))
    resumed = RobustConformalCallback(rho=0.01, strata_key="site", weight_key="w")
    make_trainer(resumed).predict(FromDicts(), DataLoader(rows(200, 1, ["y"]), 16), ckpt_path="last.ckpt")
    assert torch.equal(torch.cat(resumed.predicted_sets), sets)
    page = reporting.write_report("last.ckpt").read_text()
    assert "&lt;b&gt;north" in page
    assert "<b>north" not in page
    assert page.count('<figure class="strata">') == 2


def test_a_batch_without_strata_is_an_error_and_one_without_weights_gets_the_largest():
    callback, trainer, model = run()
    for stage in (trainer.test, trainer.predict):
        with pytest.raises(ValueError, match="`strata_key='site'` is not in the batch"):
            stage(model, DataLoader(rows(40, 1, ["site"]), 16))
        with pytest.warns(UserWarning, match="largest calibration weight stands in"):
            stage(model, DataLoader(rows(40, 1, ["w"]), 16))
    expected = callback.predictor(outputs(model, dataset(40, 1))[0], strata=per_row(rows(40))["strata"], weights=4)
    assert torch.equal(torch.cat(callback.predicted_sets), expected)

    trainer.save_checkpoint("last.ckpt")
    with pytest.raises(ValueError, match="give the callback a `strata_key`"):
        make_trainer(RobustConformalCallback(rho=0.01)).predict(model, DataLoader(rows(), 16), ckpt_path="last.ckpt")
    with pytest.raises(ValueError, match="`weight_key='typo'` is not in the batch"):
        run(weight_key="typo")


@pytest.mark.parametrize("options", [{"confidence": 0.9}, {"log_online": True}], ids=str)
def test_what_cannot_take_weights_is_refused_at_once(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        RobustConformalCallback(weight_key="w", **options)


def test_the_replay_gives_each_stratum_its_own_online_sets():
    callback, trainer, model = run(weight_key=None, log_online=True)
    new = rows(400, 1)
    trainer.test(model, DataLoader(new, 16), verbose=False)
    online, hits = callback.predictor.online(), []
    logits, labels, _ = outputs(model, dataset(400, 1))
    for part in torch.arange(400).split(20):
        strata = [new[row]["site"] for row in part]
        hits.append(online(logits[part], strata=strata)[range(20), labels[part]])
        online.update(logits[part], labels[part], strata=strata)
    assert callback.evaluations["test"].metrics["online_coverage"] == pytest.approx(torch.cat(hits).double().mean())


def test_the_report_does_not_call_coverage_met_when_a_stratum_fails():
    _, trainer, model = run(weight_key=None)
    new = rows(900, 1)
    for number, row in enumerate(new):  # a quarter of the first stratum is plainly wrong, and all else is right
        row["x"] = 100 * row["x"]
        logits = model.eval()(row["x"][None])[0]
        row["y"] = logits.argmin() if number % 12 == 0 else logits.argmax()
    trainer.test(model, DataLoader(new, 64), verbose=False)
    trainer.save_checkpoint("last.ckpt")
    assert "Coverage is not met in every stratum" in reporting.write_report("last.ckpt").read_text()
