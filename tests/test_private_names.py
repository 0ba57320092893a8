"""When torch or Lightning drops one of the private names that the package needs, this says which."""

import ast
import inspect
import re

import lightning as L
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.fsdp._common_utils import FSDP_WRAPPED_MODULE
from torch.utils.checkpoint import checkpoint

from lightning_robust_cp import _private_names as private
from tests.helpers import ROOT, Model, fit


def test_torch_still_tells_which_function_modes_are_on():
    with torch.overrides.BaseTorchFunctionMode() as mode:
        assert private.innermost_function_mode() is mode
        assert private.count_function_modes() == 1
        with private.without_torch_function():
            assert not torch.overrides.has_torch_function([torch.ones(1)])


def test_only_l1_loss_hides_an_argument_from_a_function_mode():
    dropped = set()
    for function in ast.parse(inspect.getsource(nn.functional)).body:
        calls = [node for node in ast.walk(function) if isinstance(node, ast.Call)]
        for call in (call for call in calls if ast.unparse(call.func) == "handle_torch_function"):
            parts = [*call.args[2:], *call.keywords]
            passed = {node.id for part in parts for node in ast.walk(part) if isinstance(node, ast.Name)}
            dropped |= {(function.name, one.arg) for one in function.args.args if one.arg not in passed}
    assert dropped <= {("l1_loss", "weight")}


def test_torch_still_has_the_base_classes_and_the_names_of_wrappers():
    assert isinstance(nn.MSELoss(), private.Loss)
    assert isinstance(nn.ConvTranspose1d(1, 1, 1), private.Convolution)
    wrappers = torch.compile(nn.Linear(1, 1), backend="eager"), checkpoint_wrapper(nn.Linear(1, 1))
    assert (*(next(wrapper.named_children())[0] for wrapper in wrappers), FSDP_WRAPPED_MODULE) == private.WRAPPER_NAMES


def test_torch_still_shows_what_is_compiled_and_what_is_a_subgraph():
    in_place = nn.Linear(1, 1)
    in_place.compile(backend="eager")
    assert private.has_loaded_compiler()
    assert private.is_compiled(in_place)
    assert callable(getattr(in_place, private.entry_method(in_place)))
    assert private.is_compiled(torch.compile(nn.Linear(1, 1), backend="eager"))
    assert not private.is_compiled(nn.Linear(1, 1))
    assert checkpoint(lambda _: private.is_in_subgraph(), torch.ones(1), use_reentrant=False)


def test_lightning_still_shows_its_compiler_its_loaders_mode_and_its_step():
    seen = []

    class Looking(L.Callback):
        def on_validation_epoch_end(self, trainer, model):
            seen.append((private.loader_mode(trainer), private.logged_step(trainer), private.step_compiler(model)))

    fit(Looking(), model=torch.compile(Model(), backend="eager"), num_sanity_val_steps=0)
    ((mode, step, compiler),) = seen
    assert (mode, step) == ("sequential", 1)
    assert callable(compiler)


def test_no_other_file_uses_a_private_name_of_theirs():
    private_name = re.compile(r"\b(torch|nn|trainer|pl|strategy)(\.\w+)*\._[a-zA-Z]")
    files = (ROOT / "lightning_robust_cp").rglob("*.py")
    assert [file.name for file in files if private_name.search(file.read_text())] == ["_private_names.py"]
