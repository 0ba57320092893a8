"""Fine-tune a pretrained timm model in your own LightningModule, with prediction sets. It downloads the model.

As it stands it takes a few steps on the bundled digits. For real use, pass a folder with train/ and test/:
    python examples/pretrained_images.py --root FOLDER --epochs 3
"""

import argparse

import lightning as L
import timm
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.demo import ImageDataModule


class FineTuner(L.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def training_step(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=1e-3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", help="a folder with train/CLASS/IMAGE and test/CLASS/IMAGE")
parser.add_argument("--model", default="resnet18.a1_in1k")
parser.add_argument("--epochs", type=int, default=1)
options = parser.parse_args()

L.seed_everything(0)
expects = timm.get_pretrained_cfg(options.model)
size = expects.input_size[-1] if options.root else 16
data = ImageDataModule(options.root, size, mean=expects.mean, std=expects.std)
model = FineTuner(timm.create_model(options.model, pretrained=True, num_classes=data.num_classes))
callback = RobustConformalCallback(alpha=0.1, score="aps", max_growth=2)
trainer = L.Trainer(
    max_epochs=options.epochs, devices=1, logger=False, enable_checkpointing=False, callbacks=[callback]
)
trainer.fit(model, data)
trainer.test(model, data, verbose=False)
figures = callback.evaluations["test"].metrics
print(f"Coverage {figures['coverage']:.2f} with {figures['set_size']:.2f} labels in a set")
