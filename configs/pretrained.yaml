# Fine-tunes a pretrained timm model on FOLDER/train/CLASS/IMAGE, and tests on FOLDER/test:
#   robust-cp fit --config configs/pretrained.yaml --data.root FOLDER
#   robust-cp test --ckpt_path runs/pretrained/best.ckpt
# The image size, the normalisation and the learning rate come from the model.
seed_everything: 0
robust_cp:
  alpha: 0.1
  score: aps
  max_growth: 2
model:
  name: resnet18.a1_in1k
  pretrained: true
data:
  batch_size: 32
trainer:
  max_epochs: 3
  log_every_n_steps: 10
  default_root_dir: runs/pretrained
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        dirpath: runs/pretrained
        filename: best
        enable_version_counter: false
        monitor: val/loss
