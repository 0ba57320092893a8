"""`robust-cp export`."""

import json
import os

import torch
from torch import Tensor, nn

from lightning_robust_cp import RobustPredictor, _paths
from lightning_robust_cp._extras import require
from lightning_robust_cp.cli._settings import Section, load_checkpoint, stored_settings
from lightning_robust_cp.demo import TimmClassifier
from lightning_robust_cp.predictor._files import state_in
from lightning_robust_cp.predictor._storage import OwnScoreNeeded, from_state

_CHECKED_IMAGES = 5


class _WithSets(nn.Module):
    def __init__(self, model: nn.Module, predictor: RobustPredictor) -> None:
        super().__init__()
        self.model = model
        self.predictor = predictor

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        logits = self.model(images)
        return self.predictor(logits), logits


def _check(graph: bytes, served: _WithSets, images: Tensor) -> None:
    """Run the graph with another batch size than it was recorded with."""
    session = require("onnxruntime").InferenceSession(graph, providers=["CPUExecutionProvider"])
    sets, logits = map(torch.from_numpy, session.run(None, {"images": images.numpy()}))
    with torch.no_grad():
        expected = served.model(images)
    is_close = (logits - expected).abs().max() <= 1e-3 * (1 + expected.abs().max())
    if not (is_close and torch.equal(sets, served.predictor(logits))):
        raise RuntimeError("onnxruntime gives other results than torch, so nothing was written. Use `torch.export`.")


def export(path: str, output: str | None, image_size: int | None, prefix: str | None, model: Section) -> str:
    """Write the model and its predictor as one graph from `images` to `sets` and `logits`, and return its path.

    `model` holds the settings of the model that the user has given.
    """
    require("onnxscript")
    output = output or f"{os.path.splitext(path)[0]}.onnx"
    if _paths.are_same(path, output):
        raise ValueError(f"The export would overwrite {path}. Choose another --output.")
    checkpoint = load_checkpoint(path, weights_only=True)

    def is_given_or_unused(flag: str) -> bool:
        return not flag.startswith("model.") or flag.removeprefix("model.") in model

    settings = stored_settings(checkpoint, path, is_given_or_unused)
    settings.model.update(model)
    if "name" not in settings.model:
        raise ValueError(f"{path} is not from `robust-cp fit`. Export your own model as examples/serve_onnx.py does.")
    image_size = image_size or settings.data.get("image_size")
    if image_size is None:
        raise ValueError(
            f"{path} does not record its image size. Pass the one that it was trained with as --image_size."
        )
    try:
        predictor = RobustPredictor(from_state(state_in(checkpoint, path, prefix)["predictor"], None, None))
    except OwnScoreNeeded as error:
        raise ValueError(
            "This checkpoint has a score of your own, which the command cannot export since code is not stored. "
            "Export it as examples/serve_onnx.py does."
        ) from error
    classifier = TimmClassifier(**settings.model, num_classes=predictor.calibration.scorer.num_classes)
    classifier.load_state_dict(checkpoint["state_dict"])
    served = _WithSets(classifier.model, predictor).eval()

    images = torch.randn(_CHECKED_IMAGES, 3, image_size, image_size, generator=torch.Generator().manual_seed(0))
    program = torch.onnx.export(
        served,
        (images[:2],),
        input_names=["images"],
        output_names=["sets", "logits"],
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
        dynamo=True,
        verbose=False,
    )
    assert program is not None
    described = {name: settings.data.get(name) for name in ("class_names", "mean", "std")}
    described.update(image_size=image_size, alpha=predictor.alpha, rho=predictor.rho)
    program.model.metadata_props.update({name: json.dumps(value) for name, value in described.items()})
    graph = program.model_proto.SerializeToString()
    _check(graph, served, images)
    _paths.write(output, graph)
    return output
