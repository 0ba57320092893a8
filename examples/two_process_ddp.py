"""Two processes calibrate together, and end with the same predictor. The callback needs no setting for it."""

import lightning as L
from existing_module import Classifier, loaders
from lightning.pytorch.loggers import CSVLogger

from lightning_robust_cp import RobustConformalCallback

if __name__ == "__main__":
    L.seed_everything(0)
    train, val, _ = loaders()
    callback = RobustConformalCallback(alpha=0.05, score="aps", max_growth=2)
    trainer = L.Trainer(
        max_epochs=3, accelerator="cpu", devices=2, strategy="ddp", callbacks=[callback], logger=CSVLogger(".")
    )
    trainer.fit(Classifier(), train, val)
    print(f"Rank {trainer.global_rank}: {callback.predictor}\n", end="")
