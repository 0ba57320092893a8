"""Where a reading stays in doubt, the callback warns or asks, and what it proposes works."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.distributions import Bernoulli
from torch.utils.data import DataLoader, IterableDataset, default_collate

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    WIDTH,
    Stepping,
    assert_calibrated_on,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    examples,
    meant_rows,
    mlp,
    our_warnings,
    proposed_callbacks,
    question,
)
from tests.callback.capture.test_habits import CE, MSE, estimate, kept, plain, two_views, unscaled, values
from tests.helpers import make_trainer


def pairs(seed=0, keys=("x", "value"), count=240):
    return DataLoader([tuple(row[key] for key in keys) for row in examples(seed, count)], 50)


def validate(model, loader=None, **options):
    callback = RobustConformalCallback(**options)
    with our_warnings() as said:
        make_trainer(callback).validate(model, batches() if loader is None else loader, verbose=False)
    return callback, said


def through_numpy(m, b):
    return MSE(torch.from_numpy(m.reg(b[0])[:, 0].numpy() * 8 + 50), b[1])


def best_at_half(m, b):
    out = m.reg(b[0])[:, 0]
    return (2 * out.exp() - b[1] * out).mean()


BY_HAND = {
    "changes the output": lambda m, b: ((m.reg(b[0])[:, 0] * 8 + 50) * b[1]).mean(),
    "changes the target": lambda m, b: (m.reg(b[0])[:, 0] * b[1].log()).mean(),
    "takes only a part": lambda m, b: (m.reg(b[0])[b[1] > 0, 0] * b[1][b[1] > 0]).mean(),
    "masks its loss": lambda m, b: (m.reg(b[0])[:, 0] * b[1] * (b[0][:, 0] > 0)).mean(),
    "in a way that it does not know": best_at_half,
    "times 8": lambda m, b: m.outside.append((m.reg(b[0]) * 8, b[1])),
    "could not trace": through_numpy,
}


@pytest.mark.parametrize("cause", BY_HAND)
def test_a_step_that_shows_no_comparison_and_may_mean_other_values_warns_once(cause):
    (warning,) = validate(Stepping(BY_HAND[cause], outside=[]), pairs())[1]
    assert cause in warning
    assert 'return {"preds": logits, "target": y}' in warning


SOFT_BINARY_LOSSES = {
    "logits": F.binary_cross_entropy_with_logits,
    "probabilities": lambda logits, share: F.binary_cross_entropy(logits.sigmoid(), share),
    "likelihood": lambda logits, share: -Bernoulli(logits=logits, validate_args=False).log_prob(share).mean(),
}


@pytest.mark.parametrize("loss", SOFT_BINARY_LOSSES)
def test_a_binary_loss_on_soft_targets_warns_until_the_step_returns_what_it_means(loss):
    make_loader = changed_batches(y=lambda b, _: b["value"] / 100)

    def step(m, b):
        return SOFT_BINARY_LOSSES[loss](estimate(m, b), b["y"])

    def meant(m, b):
        return estimate(m, b).sigmoid(), b["y"]

    def returning(m, b):
        return {"loss": step(m, b), "preds": meant(m, b)[0], "target": b["y"]}

    (warning,) = validate(Stepping(step), make_loader(0))[1]
    assert "in a way that it does not know" in warning
    assert_read_quietly(Stepping(returning), meant, make_loader=make_loader)


@pytest.mark.parametrize("count", [lambda hits, y: hits & (y == 1), lambda hits, y: hits[y > 2]])
def test_an_accuracy_of_one_class_warns(count):
    model = Stepping(lambda m, b: count(m.net(b["x"]).argmax(1) == b["y"], b["y"]).sum())
    (warning,) = validate(model)[1]
    assert "counts only one class" in warning


def test_an_accuracy_without_one_class_does_not_warn():
    def meant(m, b):
        return [part[b["y"] != 0] for part in plain(m, b)]

    model = Stepping(lambda m, b: ((m.net(b["x"]).argmax(1) == b["y"]) & (b["y"] != 0)).sum())
    assert_read_quietly(model, meant)


def test_a_sum_of_the_logits_by_class_is_no_loss_on_several_labels():
    model = Stepping(lambda m, b: F.one_hot(b["y"], CLASSES).float().T @ m.net(b["x"]))
    assert_read_quietly(model, plain)


def test_the_proposed_line_ends_the_warning():
    def step(m, b):
        preds, target = unscaled(m, b)
        return {"loss": (preds - target).square().mean(), "preds": preds, "target": target}

    assert assert_read_as(Stepping(step), unscaled)[1] == []


def test_a_temperature_keeps_the_models_output_and_warns_unless_its_layer_is_named():
    model = Stepping(lambda m, b: CE(m.net(b["x"]) / 3, b["y"]))
    assert all("times 0.333" in warning for warning in assert_read_as(model, plain)[1] or [""])
    assert assert_read_as(model, plain, RobustConformalCallback(preds_layer="net"))[1] == []


def test_unscaling_both_sides_keeps_the_models_scale_and_warns():
    model = Stepping(lambda m, b: MSE(estimate(m, b) * 8 + 50, 50 + 8 * b["value"]))
    assert "changes both" in assert_read_as(model, values)[1][0]


def test_returned_rows_that_the_loss_masks_warn():
    def step(m, b):
        preds, target = plain(m, b)
        return {"loss": CE(preds[b["keep"]], target[b["keep"]]), "preds": preds, "target": target}

    assert '"mask": mask' in validate(Stepping(step))[1][0]


TWO_HEADS = {
    "known losses": lambda m, b: CE(*plain(m, b)) + MSE(*unscaled(m, b)),
    "in turns": lambda m, b: CE(*plain(m, b)) if m.index % 2 == 0 else MSE(*unscaled(m, b)),
}


@pytest.mark.parametrize("style", TWO_HEADS)
def test_two_heads_get_a_ready_callback_each(style):
    model = Stepping(TWO_HEADS[style])
    callbacks = proposed_callbacks(question(model))
    with our_warnings() as said:
        trainer = make_trainer(*callbacks)
        trainer.validate(model, batches(), verbose=False)
        trainer.test(model, batches(1), verbose=False)
    assert said == []
    for turn, (callback, meant) in enumerate(zip(callbacks, (plain, unscaled), strict=True)):
        loader = [batch for index, batch in enumerate(batches()) if style != "in turns" or index % 2 == turn]
        assert_calibrated_on(callback.predictor, *meant_rows(model, meant, loader))


def test_a_head_with_a_hand_written_loss_is_a_head_too():
    model = Stepping(lambda m, b: CE(m.net(b[0]), b[1]) + (m.reg(b[0])[:, 0] - b[2]).abs().mean())
    loader = pairs(keys=("x", "y", "value"))
    callbacks = proposed_callbacks(question(model, loader))
    make_trainer(*callbacks).validate(model, loader, verbose=False)
    assert [callback.predictor.task for callback in callbacks] == ["classification", "regression"]


def test_two_targets_for_the_columns_of_one_head_get_a_callback_each():
    def step(m, b):
        logits = m.net(b["x"])
        return CE(logits[:, :2], b["keep"].long()) + MSE(logits[:, 2], b["value"])

    model = Stepping(step)
    callbacks = proposed_callbacks(question(model))
    make_trainer(*callbacks).validate(model, batches(), verbose=False)
    assert_calibrated_on(
        callbacks[1].predictor, *meant_rows(model, lambda m, b: (m.net(b["x"])[:, 2], b["value"]), batches())
    )


def test_losses_on_several_masks_ask_for_the_mask():
    def step(m, b):
        preds, target = plain(m, b)
        return [CE(preds[mask], target[mask]) for mask in (b["keep"], ~b["keep"])]

    assert '"mask": mask' in question(Stepping(step))


def test_an_unclear_target_lists_only_keys_that_work():
    model = Stepping(lambda m, b: m.net(b["source"][0]).sum())

    def nested(batch):
        return {"source": (batch["x"], batch["y"]), "other": (batch["seq"], batch["tags"])}

    (callback,) = proposed_callbacks(question(model, batches(pack=nested)))
    make_trainer(callback).validate(model, batches(pack=nested), verbose=False)
    assert_calibrated_on(callback.predictor, *meant_rows(model, plain, batches()))
    assert "target_key" not in question(Stepping(lambda m, b: m.net(b[0]).sum()), pairs(keys=("x",)))


def test_an_axis_of_samples_that_no_loss_explains_is_asked_about():
    def step(m, b):
        return {"logits": torch.stack([m.net(b["x"])] * 3, dim=-1), "target": b["y"]}

    assert "axis of samples" in question(Stepping(step))


def standardised(m, b):
    return estimate(m, b), (b["value"] - 50) / 8


def test_a_test_step_that_unscales_what_validation_scales_is_the_same_comparison():
    model = Stepping(lambda m, b: MSE(*standardised(m, b)), test=lambda m, b: MSE(*unscaled(m, b)))
    assert assert_read_as(model, standardised)[1] == []


def test_a_test_step_without_a_loss_is_converted_and_warns():
    model = Stepping(lambda m, b: MSE(m.reg(b[0])[:, 0] * 8 + 50, b[1]), test=lambda m, b: m.reg(b[0]).sum())
    said = assert_read_as(model, lambda m, b: (m.reg(b[0])[:, 0] * 8 + 50, b[1]), make_loader=pairs)[1]
    assert "differently" in said[0]


@pytest.mark.parametrize(
    ("validation", "test"),
    [
        (lambda m, b: CE(*plain(m, b)), lambda m, b: CE(m.twin(b["x"]), b["y"])),
        (lambda m, b: CE(*plain(m, b)), lambda m, b: CE(*two_views(m, b))),
        (lambda m, b: CE(*kept(m, b)), lambda m, b: m.net(b["x"]).sum()),
        (lambda m, b: MSE(*values(m, b)), lambda m, b: MSE(estimate(m, b).exp(), b["value"])),
        (lambda m, b: MSE(*values(m, b)), lambda m, b: MSE(*unscaled(m, b))),
    ],
    ids=["another layer", "more views", "no mask", "another scale", "a loader on another scale"],
)
def test_a_test_step_that_is_read_differently_warns_also_after_a_restart(validation, test):
    model = Stepping(validation, test, twin=mlp(CLASSES))
    trainer = make_trainer(RobustConformalCallback())
    trainer.validate(model, batches(), verbose=False)
    trainer.save_checkpoint("a.ckpt")
    with our_warnings() as said:
        make_trainer(RobustConformalCallback()).test(model, batches(1), ckpt_path="a.ckpt", verbose=False)
    assert ["differently" in warning for warning in said] == [True]


def predicted(model):
    callback, _ = validate(model)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches(1))
    return callback, torch.cat(callback.predicted_sets), said


@pytest.mark.parametrize(
    ("meant", "predict", "warns"),
    [
        (unscaled, lambda m, b: 50 + 8 * estimate(m, b), False),
        (unscaled, estimate, False),
        (standardised, lambda m, b: {"preds": unscaled(m, b)[0]}, True),
        (kept, lambda m, b: m.net(b["x"]).argmax(1), False),
        (two_views, lambda m, b: two_views(m, b)[0].softmax(1), False),
    ],
)
def test_predict_gives_sets_on_the_calibrated_scale(meant, predict, warns):
    loss = CE if meant in (kept, two_views) else MSE
    model = Stepping(lambda m, b: loss(*meant(m, b)), predict=predict)
    callback, sets, said = predicted(model)
    preds = meant_rows(model, plain if meant is kept else meant, batches(1))[0]
    torch.testing.assert_close(sets, callback.predictor(preds))
    assert bool(said) == warns


@pytest.mark.parametrize(
    ("loss", "meant", "predict"),
    [
        (CE, two_views, lambda m, b: m.net(b["x"])),
        (CE, lambda m, b: (m.net(b["x"])[:, [1, 0, 3, 2]], b["y"]), lambda m, b: {"preds": m.net(b["x"])}),
        (MSE, lambda m, b: (estimate(m, b) / estimate(m, b).std(), b["value"]), estimate),
    ],
)
def test_predict_asks_where_it_cannot_reach_that_scale_and_its_line_works(loss, meant, predict):
    model = Stepping(lambda m, b: loss(*meant(m, b)), predict=predict)
    with pytest.raises(ValueError, match=r'(?s)^RobustConformalCallback.*return {"preds": logits}'):
        predicted(model)
    model.steps["predict"] = lambda m, b: {"preds": meant(m, b)[0]}
    callback, sets, said = predicted(model)
    torch.testing.assert_close(sets, callback.predictor(meant_rows(model, meant, batches(1))[0]))
    assert said == []


def labelled_or_not(m, b):
    logits = m.net(b[0])
    return CE(logits, b[1].clamp(0, CLASSES - 1)) if len(b) > 1 and b[1].max() < CLASSES else None


@pytest.mark.parametrize("keys", [("x",), ("x", "value"), ("seq", "value")], ids=str)
def test_a_further_loader_that_cannot_be_read_is_skipped_with_one_warning(keys):
    callback, model = RobustConformalCallback(), Stepping(labelled_or_not)
    loaders = [pairs(keys=("x", "y")), pairs(keys=keys), pairs(1, ("x", "y"))]
    trainer = make_trainer(callback, max_epochs=2)
    for run in (lambda: trainer.fit(model, pairs(), loaders), lambda: trainer.test(model, loaders, verbose=False)):
        with our_warnings() as said:
            run()
        assert ["skips loader 1" in warning for warning in said] == [True]
    assert set(callback.evaluations) == {"val", "val_2", "test", "test_2"}


def test_a_sanity_check_whose_batches_are_all_skipped_stops_nothing():
    callback = RobustConformalCallback()
    model = Stepping(lambda m, b: CE(*plain(m, b)) if b["y"].sum() >= 0 and m.index > 1 else None)
    make_trainer(callback).fit(model, batches(), batches())
    assert len(callback.predictor.calibration_scores) == 140


@pytest.mark.parametrize("mode", ["max_size_cycle", "min_size", "max_size"])
@pytest.mark.parametrize("judged", ["short", "long"])
def test_a_combined_loader_counts_no_row_twice(mode, judged):
    loaders = {"short": pairs(keys=("x", "y"), count=90), "long": pairs(1, ("x", "y"))}
    model = Stepping(lambda m, b: None if b[judged] is None else CE(m.net(b[judged][0]), b[judged][1]))
    callback, _ = validate(model, CombinedLoader(loaders, mode))
    seen = list(loaders[judged])[: 2 if mode == "min_size" else None]
    assert_calibrated_on(callback.predictor, *meant_rows(model, lambda m, b: (m.net(b[0]), b[1]), seen))


def test_a_cycling_loader_without_a_length_is_refused_by_name():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(examples(count=60))

    loaders = CombinedLoader([DataLoader(Stream(), 50), batches()], "max_size_cycle")
    assert "max_size_cycle" in question(Stepping(lambda m, b: CE(*plain(m, b[0]))), loaders)


def with_embeddings(make):
    return lambda m, b: {"loss": CE(*plain(m, b)), "embeddings": make(m, b)}


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (with_embeddings(lambda m, b: b["x"] * math.nan), {}),
        (with_embeddings(lambda m, b: b["x"][:7]), {}),
        (with_embeddings(lambda m, b: b["x"][:, : 2 + m.index]), {}),
        (with_embeddings(lambda m, b: b["x"].double() * 1e200), {}),
        (with_embeddings(lambda m, b: "text"), {}),
        (with_embeddings(lambda m, b: b["x"][:, : 2 + m.trainer.testing]), {}),
        (lambda m, b: CE(*plain(m, b)), {"embeddings_layer": "reg.0"}),
        (lambda m, b: CE(*plain(m, b)), {"embeddings_layer": "nowhere"}),
        (lambda m, b: CE(*plain(m, b)), {"covariates_key": "nothing"}),
    ],
)
def test_with_a_number_for_rho_trouble_with_embeddings_only_warns(step, options):
    model, callback = Stepping(step), RobustConformalCallback(rho=0.01, **options)
    make_trainer(callback).fit(model, batches(), batches())
    assert any("without embeddings" in warning for warning in assert_read_as(model, plain, callback)[1])


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.TransformerEncoder(nn.TransformerEncoderLayer(WIDTH, 2, HIDDEN, batch_first=True), 2)
        self.attention = nn.MultiheadAttention(WIDTH, 2, batch_first=True)
        self.head = nn.Linear(WIDTH, CLASSES)

    def forward(self, b):
        hidden = self.layers(b["seq"], src_key_padding_mask=~b["real"])
        hidden = hidden + self.attention(hidden, hidden, hidden, need_weights=False)[0]
        return self.head(hidden.mean(dim=1))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
def test_the_step_computes_the_same_bits_also_on_the_fast_paths_of_torch():
    def step(m, b):
        m.outside.append(m.encoder(b))
        return CE(m.outside[-1], b["y"])

    model = Stepping(step, encoder=Encoder(), outside=[])
    make_trainer().validate(model, batches(), verbose=False)
    unwatched, model.outside = model.outside, []
    callback, said = validate(model)
    assert torch.equal(torch.cat(model.outside), torch.cat(unwatched))
    assert_calibrated_on(callback.predictor, torch.cat(unwatched), default_collate(examples())["y"])
    assert said == []


def test_a_copy_that_the_step_makes_computes_with_its_own_weights():
    def step(m, b):
        twin = copy.deepcopy(m.encoder)
        for weight in twin.layers.parameters():
            weight.data.zero_()
        assert not twin.layers(b["seq"]).any()
        return CE(*plain(m, b))

    assert assert_read_as(Stepping(step, encoder=Encoder()), plain)[1] == []


class GivingItsLoss(nn.Module):
    def __init__(self, loss, outputs):
        super().__init__()
        self.body, self.loss = mlp(outputs), loss

    def forward(self, x, y):
        return self.loss(self.body, x, y[:, None])


UNKNOWN_LOSSES = {
    "the best guess": (lambda body, x, y: (body(x) - y).abs().amin(1), 3),
    "an expected cost": (lambda body, x, y: body(x).softmax(1) * (torch.arange(CLASSES) - y).abs(), CLASSES),
    "an energy": (lambda body, x, y: body(torch.cat([x[:, 1:], y], dim=1))[:, 0].square(), 1),
}


@pytest.mark.parametrize("name", UNKNOWN_LOSSES)
def test_a_model_that_gives_the_loss_of_each_row_is_never_proposed_as_the_predictions(name):
    model = Stepping(lambda m, b: m.net(b[0], b[1]).mean(), net=GivingItsLoss(*UNKNOWN_LOSSES[name]))
    key = "y" if name == "an expected cost" else "value"
    loader = batches(pack=lambda b: (b["x"], b[key]))
    with_spare_entry = batches(pack=lambda b: (b["x"], b[key], b["scale"]))
    assert proposed_callbacks(question(model, loader)) == []
    assert proposed_callbacks(question(model, with_spare_entry)) == []
    assert "they depend on the target" in validate(model, loader, preds_layer="net")[1][0]


def test_returned_predictions_may_take_in_the_noisy_input_that_was_made_of_their_target():
    def denoised(m, b):
        noisy = b["x"] + b["seq"][:, 0]
        return noisy - m.noise(noisy), b["x"]

    model = Stepping(lambda m, b: dict(zip(("preds", "target"), denoised(m, b), strict=True)), noise=mlp(WIDTH))
    assert validate(model, per_target=True)[1] == []


def test_it_warns_where_the_output_is_matched_with_a_vector_for_each_class():
    vectors = torch.randn(CLASSES, HIDDEN, generator=torch.Generator().manual_seed(0))
    model = Stepping(lambda m, b: -F.cosine_similarity(m.net(b["x"]), vectors[b["y"]]).mean(), net=mlp(HIDDEN))
    assert "looks up a vector for the target" in validate(model)[1][0]
