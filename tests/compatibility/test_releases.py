"""Each folder `tests/fixtures/release_*` was written by that commit. Never rewrite one."""

import json
import pickle
import subprocess
import sys

import pytest
import torch
import yaml

from lightning_robust_cp.cli import main
from tests.compatibility import surface
from tests.helpers import ROOT

pytestmark = pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/fixtures").glob("release_*")), ids=lambda folder: folder.name
)


def accepts_the_same_calls(old, new):
    """Whether the old parameters are all there, in their places, and any new one can be left out."""
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    added = [parameter for parameter in new if parameter not in old]
    is_optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(positional)] == positional and all(parameter in new for parameter in old) and is_optional


def test_public_names_keep_their_paths_and_signatures(release):
    now = surface.public_names()
    broken = []
    for name, members in json.loads((release / "public_names.json").read_text()).items():
        assert name in now
        for member, old in members.items():
            if member not in now[name] or (old is not None and not accepts_the_same_calls(old, now[name][member])):
                broken.append(f"{name} {member}")
    assert broken == []


def test_every_key_is_still_logged(release):
    assert set(json.loads((release / "logged_keys.json").read_text())) <= set(surface.logged_keys())


@pytest.mark.parametrize("extra", ["callback.yaml", "wandb.yaml", "sweep.yaml"])
def test_the_config_files_still_load(release, extra, monkeypatch, capsys):
    flags = [f"--config={release}/configs/{extra}"]
    if extra == "sweep.yaml":
        sweep = yaml.safe_load((release / "configs" / extra).read_text())
        flags = [flag for flag in sweep["command"] if flag.startswith("--robust_cp")]
        flags += [
            f"--{name}={range_.get('min') or range_['values'][0]}" for name, range_ in sweep["parameters"].items()
        ]
    monkeypatch.setattr(
        sys, "argv", ["robust-cp", "fit", f"--config={release}/configs/digits.yaml", *flags, "--print_config"]
    )
    with pytest.raises(SystemExit) as ended:
        main()
    assert not ended.value.code
    assert yaml.safe_load(capsys.readouterr().out)["robust_cp"]["alpha"] == 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its `multinomial` draws other labels than the fixture had")
def test_pickled_objects_do_what_they_did_and_pickle_again(release):
    objects = torch.load(release / "pickled.pt", weights_only=False)
    again = pickle.loads(pickle.dumps(objects))
    for opened in (objects, again):
        torch.testing.assert_close(surface.behaviour(opened), torch.load(release / "behaviour.pt"), rtol=1e-6, atol=0)


def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package(release):
    code = f"import torch; print(torch.load({str(release / 'predictor.pickle')!r}, weights_only=False)(torch.ones(1)))"
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    model = torch.load(release / "pickled.pt", weights_only=False)["models"]["regression"]
    assert printed.strip() == str(model(torch.ones(1)))
