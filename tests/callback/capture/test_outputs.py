import re
from collections import OrderedDict, namedtuple
from types import SimpleNamespace

import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.helpers import (
    Model,
    assert_calibrated_for,
    assert_same_calibration,
    dataset,
    loader,
    make_trainer,
    outputs,
    validated,
)


def with_step(step, forward=None, **layers):
    model = type(
        "Custom",
        (Model,),
        {"validation_step": lambda self, batch: step(self, batch), "forward": forward or Model.forward},
    )()
    for name, layer in layers.items():
        setattr(model, name, layer)
    return model


def calls_forward(model, batch):
    model(batch[0])


STEPS = {
    "self.forward": lambda m, b: m.forward(b[0]).sum(),
    "submodule": lambda m, b: F.cross_entropy(m.net(b[0]), b[1]),
    "layer by layer": lambda m, b: m.net[-1](m.net[:-1](b[0])).sum(),
    "changed in place afterwards": lambda m, b: m(b[0]).zero_().sum(),
    "argmax returned as preds": lambda m, b: {"preds": m(b[0]).argmax(1), "targets": b[1]},
    "all returned": lambda m, b: dict(
        zip(("preds", "target", "embeddings"), outputs(m, TensorDataset(*b)), strict=True)
    ),
    "numpy returned": lambda m, b: {"preds": m(b[0]).numpy(), "target": b[1].numpy()},
    "only preds returned": lambda m, b: {"preds": m(b[0]) + 1},
}
FORWARDS = {
    "log_softmax": lambda m, x: m.net(x).log_softmax(1),
    "softmax": lambda m, x: m.net(x).softmax(1),
    "tuple": lambda m, x: (x, m.net(x)),
    "model output dict": lambda m, x: OrderedDict(loss=x.sum(), logits=m.net(x), hidden_states=(x, x)),
    "model output object": lambda m, x: SimpleNamespace(logits=m.net(x)),
}


@pytest.mark.parametrize("style", [*STEPS, *FORWARDS])
def test_every_way_of_calling_the_model_gives_the_same_calibration(style):
    model = with_step(STEPS.get(style, calls_forward), FORWARDS.get(style))
    assert_calibrated_for(validated(model).predictor, model)


@pytest.mark.parametrize(
    ("pack", "options"),
    [
        (lambda x, y: {"image": x, "label": y}, {}),
        (lambda x, y: {"pixel_values": x, "labels": F.one_hot(y, 3), "mask": y}, {}),
        (lambda x, y: namedtuple("Batch", "x index target")(x, y * 0, y), {}),
        (lambda x, y: {"image": x, "digit": y.int()[:, None]}, {"target_key": "digit"}),
        (lambda x, y: (x, y * 0, y), {"target_key": 2}),
    ],
)
def test_targets_are_found_in_the_usual_batches(pack, options):
    model = with_step(lambda m, b: m(next(iter(b.values() if isinstance(b, dict) else b))).sum())
    batches = DataLoader(dataset(), 64, collate_fn=lambda rows: pack(*default_collate(rows)))
    assert_calibrated_for(validated(model, batches, **options).predictor, model)


def two_heads(model, x):
    features = model.net[:-1](x)
    return model.net[-1](features), model.aux(features)


UNSAFE = {
    "no layer": (lambda: with_step(lambda m, b: None), None),
    "run 2 times": (lambda: with_step(lambda m, b: (m(b[0]) + m(-b[0])).sum()), None),
    "several plausible heads": (
        lambda: with_step(calls_forward, two_heads, aux=nn.Linear(16, 3)),
        lambda m, x: m.net(x),
    ),
    "plausible heads": (
        lambda: with_step(calls_forward, lambda m, x: two_heads(m, x)[1], aux=nn.Linear(16, 3)),
        lambda m, x: m(x),
    ),
    "changes it further": (lambda: with_step(calls_forward, lambda m, x: m.net(x) / 2), lambda m, x: m.net(x) / 2),
    "last layer 'norm'": (lambda: with_step(calls_forward, lambda m, x: m.norm(m.net(x)), norm=nn.LayerNorm(3)), None),
    "further weights": (
        lambda: with_step(lambda m, b: (m.net(b[0]) @ m.w.T).sum(), w=nn.Parameter(torch.randn(3, 3))),
        None,
    ),
}


@pytest.mark.parametrize("cause", UNSAFE)
def test_an_unsafe_guess_asks_in_the_sanity_check_and_its_advice_works(cause):
    make, prediction = UNSAFE[cause]
    model, trainer = make(), make_trainer(RobustConformalCallback())
    with pytest.raises(ValueError, match=cause) as raised:
        trainer.fit(model, loader(), loader())
    assert trainer.global_step == 0
    assert 'return {"preds": logits' in str(raised.value)
    if prediction is not None:
        advice, (x, y) = re.search(r'preds_layer="(.*)"', str(raised.value))[1], dataset().tensors
        assert_same_calibration(
            validated(model, preds_layer=advice).predictor, calibrate(prediction(model.eval(), x), y, model.net[:-1](x))
        )


@pytest.mark.parametrize("pack", [lambda x, y: (x, y, y), lambda x, y: {0: x, "label": y, "target": y}])
def test_an_unclear_target_asks(pack):
    with pytest.raises(ValueError, match="target_key="):
        validated(Model(), DataLoader(dataset(), 64, collate_fn=lambda rows: pack(*default_collate(rows))))


def test_test_time_augmentation_uses_what_the_step_returns():
    model = with_step(lambda m, b: {"preds": (m(b[0]) + m(-b[0])) / 2})
    (x, y), callback = dataset().tensors, validated(model, rho=0.01)
    assert_same_calibration(callback.predictor, calibrate((model.eval()(x) + model(-x)) / 2, y, rho=0.01))
    average = (model(x) + model(-x)) / 2
    assert_same_calibration(validated(model).predictor, calibrate(average, y, average))
    model.test_step = lambda batch: model(batch[0]).sum()
    with pytest.raises(ValueError, match="the same from `test_step`"):
        make_trainer(callback).test(model, loader())


def test_layers_and_covariates_can_be_named():
    model, (x, y) = Model().eval(), dataset().tensors
    named = validated(model, preds_layer="net", embeddings_layer="net.0")
    assert_same_calibration(named.predictor, calibrate(model(x), y, model.net[0](x)))
    timed = validated(
        model, DataLoader(TensorDataset(x, y, torch.arange(301)), 64), rho="covariates", target_key=1, covariates_key=2
    )
    assert_same_calibration(timed.predictor, calibrate(model(x), y, torch.arange(301), rho="covariates"))


@pytest.mark.parametrize("sigmoid", [False, True])
def test_a_single_output_is_known_to_be_a_logit_or_a_probability(sigmoid):
    head, x = nn.Linear(6, 1), torch.randn(200, 6)
    head.weight.data /= 20
    head.bias.data.fill_(0.5)  # all logits lie within [0, 1]
    y = (torch.rand(200) < 0.6).long()
    model = Model(nn.Sequential(head, nn.Sigmoid()) if sigmoid else head)
    assert_same_calibration(
        validated(model, DataLoader(TensorDataset(x, y), 64)).predictor, calibrate(head(x), y, x, probabilities=False)
    )


def test_tokens_of_varying_length_and_pixels_are_rows():
    head, lengths = nn.Linear(6, 4), [4, 7, 2, 9]  # one batch is as long as there are classes
    batches = [(torch.randn(30, n, 6), torch.randint(-1, 4, (30, n))) for n in lengths]
    x, y = (torch.cat([batch[part].flatten(0, 1) for batch in batches]) for part in (0, 1))
    tokens = validated(Model(head), DataLoader(batches, None), ignore_index=-1)
    assert_same_calibration(tokens.predictor, calibrate(head(x), y, x, ignore_index=-1))
    head, x, y = nn.Conv2d(6, 4, 1), torch.randn(20, 6, 4, 4), torch.randint(4, (20, 4, 4))
    pixels = validated(Model(head), DataLoader(TensorDataset(x, y), 8))
    assert_same_calibration(pixels.predictor, calibrate(head(x), y, x, class_dim=1))


SMALL = {"img_size": 32, "depth": 1}
TIMM = {
    "resnet10t": {},
    "mobilenetv3_small_050": {},
    "test_efficientnet": {},
    "convnext_atto": {},
    "regnetx_002": {},
    "dla46_c": {},
    "dpn48b": {},
    "ghostnet_050": {},
    "vit_tiny_patch16_224": SMALL,
    "deit_tiny_distilled_patch16_224": SMALL,
    "levit_128s": {"img_size": 32},
    "efficientformer_l1": {"depths": (1, 1, 1, 1)},
    "efficientvit_m0": {"img_size": 32},
    "repvit_m0_9": {},
    "swin_tiny_patch4_window7_224": {"img_size": 32, "depths": (1, 1), "num_heads": (3, 6)},
}


@pytest.mark.parametrize("name", [*TIMM, "torchvision resnet18", "torchvision mobilenet_v3_small"])
@pytest.mark.slow
def test_the_head_of_each_family_is_found(name):
    if name in TIMM:
        net = timm.create_model(name, num_classes=7, **TIMM[name]).eval()
    else:
        net = torchvision.models.get_model(name.split()[1], num_classes=7).eval()
    for weight in net.parameters():
        weight.data += 0.02 * torch.randn_like(weight)  # some heads start at zero
    side = 224 if name.startswith("efficientformer") else 32
    x, y = torch.randn(12, 3, side, side), torch.randint(7, (12,))
    predictor = validated(Model(net), DataLoader(TensorDataset(x, y), 6), alpha=0.3).predictor
    with torch.no_grad():
        torch.testing.assert_close(
            predictor.calibration_scores.float(), F.cross_entropy(net(x), y, reduction="none"), rtol=1e-3, atol=1e-4
        )
        width = (
            net.forward_head(net.forward_features(x), pre_logits=True).shape[1]
            if name in TIMM
            else {"torchvision resnet18": 512}.get(name, 1024)
        )
    assert predictor.calibration.direction.width == width


def test_a_squeezed_last_batch_of_one_and_per_pixel_regression():
    head, x, y = nn.Linear(6, 1), torch.randn(65, 6), torch.randn(65)
    squeezing = with_step(calls_forward, lambda m, x: m.net(x).squeeze(), net=head)
    assert_same_calibration(
        validated(squeezing, DataLoader(TensorDataset(x, y), 32)).predictor, calibrate(head(x), y, x)
    )
    head, x, y = nn.Conv2d(6, 1, 1), torch.randn(20, 6, 3, 4), torch.randn(20, 1, 3, 4)
    predictor = validated(Model(head), DataLoader(TensorDataset(x, y), 8), task="regression").predictor
    assert_same_calibration(predictor, calibrate(head(x).flatten(), y.flatten(), x.movedim(1, -1).flatten(0, 2)))
    assert predictor(head(x)).shape == (20, 3, 4, 2)


def test_an_embeddings_layer_deep_in_the_body_is_no_head_in_later_batches():
    model = Model(nn.Sequential(nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 8)), nn.Linear(8, 3)))
    x, y = dataset().tensors
    expected = calibrate(model(x).detach(), y, model.net[0][0](x).detach())
    assert_same_calibration(validated(model, embeddings_layer="net.0.0").predictor, expected)
