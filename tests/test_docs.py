import re
import shlex
import sys

import lightning as L
import pytest

from lightning_robust_cp.cli import main
from tests.helpers import ROOT, Model, classification, loader

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return loader(128)

    def val_dataloader(self):
        return loader(seed=1)

    test_dataloader = val_dataloader


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_snippets_of_each_page_run_in_order(page):
    names = {"model": Model(), "MyModule": Model, "datamodule": Data()}
    for prefix, data in (("", classification(1000, 3)), ("new_", classification(1000, 3, seed=1, shift=0.3))):
        names.update(
            {prefix + name: values for name, values in zip(("logits", "labels", "embeddings"), data, strict=True)}
        )
    for snippet in blocks(page, "python"):
        exec(compile(snippet, page.name, "exec"), names)
    assert any(getattr(value, "__module__", "").startswith("lightning_robust_cp") for value in names.values())


@pytest.mark.slow
def test_the_documented_commands_run(monkeypatch, capsys):
    lines = [line for page in PAGES for block in blocks(page, "bash") for line in block.splitlines()]
    for line in (line for line in lines if re.match("robust-cp (fit|test|predict|report)", line)):
        quick = [] if "report" in line else ["--trainer.max_steps=13", "--robust_cp.panel_interval=null"]
        monkeypatch.setattr(
            sys, "argv", [*shlex.split(line.replace("configs/", f"{ROOT}/configs/"), comments=True), *quick]
        )
        main()
    assert capsys.readouterr().out.endswith("best.html\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*\.\w+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("module", ["", ".functional", ".scores", ".shift", ".reporting", ".demo"])
def test_every_public_module_is_in_the_reference(module):
    assert f"::: lightning_robust_cp{module}\n" in (ROOT / "docs/api.md").read_text(encoding="utf-8")
