# A complete run on the bundled digits:
#   robust-cp fit --config configs/digits.yaml
#   robust-cp test --config configs/digits.yaml --ckpt_path runs/digits/best.ckpt
# For your own images, start from pretrained.yaml.
seed_everything: 0
robust_cp:
  alpha: 0.05
  score: aps
  max_growth: 2
  rho: regression
  log_adapted: true
model:
  name: test_resnet
  learning_rate: 0.01
data:
  image_size: 32
  batch_size: 64
trainer:
  max_epochs: 12
  log_every_n_steps: 10
  default_root_dir: runs/digits
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        dirpath: runs/digits
        filename: best
        enable_version_counter: false
        monitor: val/loss
