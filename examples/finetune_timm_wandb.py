"""Fine-tune a timm model with the W&B panels. It logs offline unless you pass --online.

As it stands it trains a tiny model on the bundled digits. For real use:
    python examples/finetune_timm_wandb.py --root FOLDER --model resnet18 --pretrained --image-size 224 --online
"""

import argparse

import lightning as L
from lightning.pytorch.loggers import WandbLogger

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.demo import ImageDataModule, TimmClassifier

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", help="a folder with train/CLASS/IMAGE and test/CLASS/IMAGE")
parser.add_argument("--model", default="test_resnet")
parser.add_argument("--pretrained", action="store_true")
parser.add_argument("--image-size", type=int, default=32)
parser.add_argument("--epochs", type=int, default=5)
parser.add_argument("--online", action="store_true")
options = parser.parse_args()

L.seed_everything(0)
data = ImageDataModule(options.root, options.image_size)
model = TimmClassifier(options.model, data.num_classes, options.pretrained, 1e-3 if options.pretrained else 1e-2)
logger = WandbLogger(project="robust-cp", offline=not options.online)
callback = RobustConformalCallback(alpha=0.05, score="aps", max_growth=2, log_images=True)
trainer = L.Trainer(max_epochs=options.epochs, devices=1, logger=logger, callbacks=[callback])
trainer.fit(model, data)
trainer.test(model, data)
logger.experiment.finish()
