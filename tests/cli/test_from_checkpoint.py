import csv
import json
import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import fsspec
import onnxruntime
import pytest
import torch
from PIL import Image

from lightning_robust_cp import RobustPredictor
from lightning_robust_cp.cli import main
from lightning_robust_cp.demo import ImageDataModule, TimmClassifier
from lightning_robust_cp.demo._model import SETTINGS_KEY
from tests.helpers import ROOT

pytestmark = pytest.mark.xdist_group("trained command")

CLASSES = ["=cmd", "café", "猫"]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.default_root_dir=out", "--trainer.logger=false"]


def command(*arguments):
    with mock.patch.object(sys, "argv", ["robust-cp", *map(str, arguments)]), mock.patch.dict("os.environ"):
        main()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder of images, and a checkpoint for which nothing is the default."""
    root = tmp_path_factory.mktemp("images")
    generator = torch.Generator().manual_seed(0)
    for part in ("train", "Valid", "test"):
        for number, name in enumerate(CLASSES):
            (root / part / name).mkdir(parents=True)
            for index in range(14):
                pixels = torch.randint(150, (20, 20, 3), generator=generator) + 40 * number
                Image.fromarray(pixels.byte().numpy()).save(root / part / name / f"{index}.png")
    data = [
        f"--data.root={root}",
        "--data.image_size=24",
        "--data.mean=[0.1,0.2,0.3]",
        "--model.name=test_efficientnet",
    ]
    sets = ["--robust_cp.alpha=0.3", "--robust_cp.score=aps", "--robust_cp.prefix=ours", "--robust_cp.log_online=true"]
    command("fit", *data, *sets, *QUIET, f"--trainer.default_root_dir={root / 'run'}", "--trainer.max_epochs=1")
    return root, next(root.rglob("*.ckpt"))


def expected_sets(root, checkpoint):
    data = ImageDataModule(str(root), 24, mean=(0.1, 0.2, 0.3))
    images, _ = next(iter(data.test_dataloader()))
    model = TimmClassifier("test_efficientnet", 3).eval()
    model.load_state_dict(torch.load(checkpoint)["state_dict"])
    return [[CLASSES[label] for label in row.nonzero()] for row in RobustPredictor.load(checkpoint)(model(images))]


def written_rows():
    return list(csv.DictReader(Path("out/prediction_sets.csv").read_text(encoding="utf-8-sig").splitlines()))


def test_predict_needs_only_the_checkpoint_and_the_images(trained):
    root, checkpoint = trained
    shutil.copytree(root / "test", "=new")
    command("predict", "--ckpt_path", checkpoint, "--data.root", "=new", *QUIET)
    assert [json.loads(row["set"]) for row in written_rows()] == expected_sets(root, checkpoint)
    assert all(row["image"].startswith("./=new") and Path(row["image"]).exists() for row in written_rows())
    assert Path("out/prediction_sets.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_every_path_may_be_a_url(trained, tmp_path):
    root, checkpoint = trained
    remote = f"memory://{tmp_path.name}"
    memory = fsspec.filesystem("memory")
    memory.put(str(root / "test"), f"{remote}/images", recursive=True)
    memory.put(str(checkpoint), f"{remote}/model.ckpt")
    memory.pipe(f"{remote}/c.yaml", f"ckpt_path: {remote}/model.ckpt".encode())
    paths = [f"--config={remote}/c.yaml", f"--data.root={remote}/images", f"--trainer.default_root_dir={remote}/out"]
    command("predict", *QUIET, *paths)
    rows = csv.DictReader(memory.cat(f"{remote}/out/prediction_sets.csv").decode("utf-8-sig").splitlines())
    assert [json.loads(row["set"]) for row in rows] == expected_sets(root, checkpoint)
    assert list(Path().iterdir()) == []


@pytest.mark.filterwarnings("error:.*differs from this callback", "error:.*Glyph")
def test_test_takes_the_callbacks_options_too_and_writes_a_report(trained, capsys):
    root, checkpoint = trained
    command("test", "--ckpt_path", checkpoint, *QUIET)
    printed = capsys.readouterr().out
    assert re.search(
        r"on 42 test images:\n\nSets +Coverage +Mean size\nstandard.*\nrobust.*\nonline +0\.\d{3} ", printed
    )
    assert "ours/test" not in printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "on 42 test rows" in page
    assert str(root / "test") in page
    assert str(root / "Valid") in page


def test_explicit_flags_win_with_a_warning(trained):
    root, checkpoint = trained
    with pytest.warns(UserWarning, match="image_size is set to 64.*calibrated with 24"):
        command("predict", "--ckpt_path", checkpoint, "--data.image_size=64", *QUIET)
    assert [json.loads(row["set"]) for row in written_rows()] != expected_sets(root, checkpoint)


def test_a_checkpoint_without_settings_works_with_its_flags(trained):
    root, checkpoint = trained
    content = torch.load(checkpoint)
    del content[SETTINGS_KEY]
    torch.save(content, "old.ckpt")
    arguments = ["predict", "--ckpt_path=old.ckpt", f"--data.root={root}", *QUIET]
    command(*arguments, "--data.image_size=24", "--data.mean=[0.1,0.2,0.3]")
    assert [json.loads(row["set"]) for row in written_rows()] == expected_sets(root, checkpoint)
    with pytest.warns(UserWarning, match="does not record its image size"):
        command(*arguments)


def test_code_that_a_checkpoint_names_is_not_imported(trained):
    content = torch.load(trained[1])
    content[SETTINGS_KEY]["robust_cp"].update(divergence="absent.f", rho={"class_path": "absent.Estimator"})
    torch.save(content, "other.ckpt")
    command("predict", "--ckpt_path=other.ckpt", *QUIET)
    assert len(written_rows()) == 42


PLANTED = {"class_path": "planted.Thing"}


@pytest.mark.parametrize("verb", ["test", "export"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model_kwargs", {"act_layer": PLANTED}),
        ("model_kwargs", {"blocks": [{"inner": PLANTED}]}),
        ("model_kwargs", "{act_layer: {class_path: planted.Thing}}"),
        ("model_kwargs", {"checkpoint_path": "weights"}),
        ("model_kwargs", {"pretrained_cfg_overlay": {"file": "weights"}}),
        ("name", "local-dir:folder"),
        ("name", "hf-hub:someone/model"),
        ("learning_rate", PLANTED),
    ],
)
def test_a_model_setting_that_is_not_plain_is_refused(trained, verb, name, value, monkeypatch):
    Path("planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(".")
    content = torch.load(trained[1])
    content["hyper_parameters"][name] = value
    torch.save(content, "other.ckpt")
    with mock.patch("timm.create_model") as create, pytest.raises(SystemExit, match=f"sets model.{name} to"):
        command(verb, "--ckpt_path=other.ckpt")
    assert "planted" not in sys.modules
    create.assert_not_called()


@pytest.mark.parametrize(
    ("part", "settings", "message"),
    [
        ("data", {"root": "memory://elsewhere/images"}, "sets data.root to"),
        ("data", {"class_path": "planted.Thing"}, "unknown setting"),
        ("robust_cp", {"prefix": "../../elsewhere"}, "sets robust_cp.prefix to"),
        ("robust_cp", {"alpha": PLANTED}, "sets robust_cp.alpha to"),
    ],
)
def test_so_is_any_other_setting(trained, part, settings, message):
    content = torch.load(trained[1])
    content[SETTINGS_KEY][part].update(settings)
    torch.save(content, "other.ckpt")
    with pytest.raises(SystemExit, match=message):
        command("test", "--ckpt_path=other.ckpt")


def test_a_users_flag_stands_in_for_a_refused_setting(trained):
    content = torch.load(trained[1])
    content["hyper_parameters"]["name"] = "local-dir:folder"
    torch.save(content, "other.ckpt")
    command("predict", "--ckpt_path=other.ckpt", "--model.name=test_efficientnet", *QUIET)
    assert [json.loads(row["set"]) for row in written_rows()] == expected_sets(*trained)


def test_resuming_with_more_epochs_trains_on(trained):
    command("fit", "--ckpt_path", trained[1], *QUIET, "--trainer.max_epochs=3", "--trainer.logger=true")
    before, after = torch.load(trained[1]), torch.load(next(Path("out").rglob("*.ckpt")))
    assert after["global_step"] == 3 * before["global_step"]
    assert not after["state_dict"]["model.classifier.weight"].allclose(before["state_dict"]["model.classifier.weight"])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_a_config_may_be_in_any_unicode_encoding(trained, encoding):
    Path("c.yaml").write_text("trainer:\n  default_root_dir: été\n", encoding=encoding)
    command("predict", "--ckpt_path", trained[1], *QUIET, "--config", "c.yaml")
    assert Path("été/prediction_sets.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("test --ckpt_path=absent.ckpt", "No such file.*absent.ckpt"),
        ("report absent.ckpt", "No such file.*absent.ckpt"),
        ("test", "needs a calibrated model"),
        ("test --ckpt_path=latin.yaml", "not a torch file"),
        ("fit --data.root=absent", "no folder absent"),
        ("fit --data.root=.", "a folder for each class"),
        ("fit --model.name=resnet188", "Unknown model.*resnet18"),
        ("fit --robust_cp.alpha=10", "Write 10% as 0.1"),
        ("fit --data.size=3", "data.size.*--help"),
        ("fit --config=latin.yaml", "Line 2 of latin.yaml.*UTF-8"),
        ("test --ckpt_path=CKPT --robust_cp.alpha=0.1", "calibrated with alpha=0.3, but alpha is now 0.1"),
        ("test --ckpt_path=CKPT --model.name=test_resnet", "weights do not fit the model"),
        ("test --ckpt_path=CKPT --data.root=.", "no folder `test`"),
    ],
)
def test_a_mistake_gets_one_line(trained, arguments, message):
    Path("latin.yaml").write_text("data:\n  root: été", encoding="latin-1")
    with pytest.raises(SystemExit, match=message) as raised:
        command(*arguments.replace("CKPT", str(trained[1])).split())
    assert "\n" not in raised.value.code
    assert len(raised.value.code) < 400


def test_a_flag_keeps_the_traceback():
    with pytest.raises(FileNotFoundError):
        command("report", "absent.ckpt", "--traceback")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_export_writes_a_graph_from_images_to_sets(trained):
    command("export", trained[1], "--output=model.onnx")
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    sets, logits = map(torch.from_numpy, session.run(None, {"images": torch.randn(7, 3, 24, 24).numpy()}))
    assert torch.equal(sets, RobustPredictor.load(trained[1])(logits))
    assert json.loads(session.get_modelmeta().custom_metadata_map["class_names"]) == CLASSES


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], (224, 0.485, 1e-3)),
        (["--model.name=vit_tiny_patch16_384"], (384, 0.5, 1e-4)),
        (["--data.image_size=32", "--model.learning_rate=0.01"], (32, 0.485, 0.01)),
    ],
)
def test_a_pretrained_model_gives_its_settings_unless_the_user_has(flags, expected):
    with (
        mock.patch(
            "lightning.pytorch.cli.LightningCLI.instantiate_classes", autospec=True, side_effect=SystemExit
        ) as made,
        pytest.raises(SystemExit),
    ):
        command("fit", f"--config={ROOT}/configs/pretrained.yaml", *flags)
    config = made.call_args.args[0].config["fit"]
    assert (config["data.image_size"], config["data.mean"][0], config["model.learning_rate"]) == expected
