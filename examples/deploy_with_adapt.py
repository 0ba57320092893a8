"""Open a checkpoint's calibration, watch unlabelled outputs for shift, and size rho to it."""

import lightning as L
import torch
from existing_module import Classifier, loaders

from lightning_robust_cp import RobustConformalCallback, RobustCoverage, RobustPredictor, SetSize, ShiftMonitor

L.seed_everything(0)
train, val, deployment = loaders()
callback = RobustConformalCallback(alpha=0.05, score="aps", max_growth=2)
trainer = L.Trainer(max_epochs=8, devices=1, logger=False, callbacks=[callback])
trainer.fit(Classifier(), train, val)
path = trainer.checkpoint_callback.best_model_path

# From here on only the checkpoint is needed.
model, predictor = Classifier.load_from_checkpoint(path, map_location="cpu").eval(), RobustPredictor.load(path)
images, labels = deployment.dataset.tensors
with torch.no_grad():
    logits = model(images)

monitor = ShiftMonitor(predictor)
monitor.update(logits)
print(f"Observed shift {monitor.compute():.3f}, protected against {predictor.rho:.3f}")

# The labels serve only to show how each did.
predictors = {"standard": predictor.with_options(rho=0), "robust": predictor, "adapted": predictor.adapt(logits)}
for name, chosen in predictors.items():
    sets = chosen(logits)
    print(f"{name:>8}: coverage {RobustCoverage()(sets, labels):.3f}, size {SetSize()(sets):.2f}")
