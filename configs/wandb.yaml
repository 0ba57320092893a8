# Logs to Weights & Biases:
#   robust-cp fit --config configs/digits.yaml --config configs/wandb.yaml
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args:
      project: robust-cp
      save_dir: runs
