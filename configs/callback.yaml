# Adds the callback to your own LightningCLI, after your own config:
#   python train.py fit --config yours.yaml --config configs/callback.yaml
trainer:
  callbacks+:
    - class_path: lightning_robust_cp.RobustConformalCallback
      init_args:
        alpha: 0.1
        score: aps  # for a classifier; leave it out for regression or several labels
        max_growth: 2
        # A number, an estimator's name, or an estimator with options:
        #   rho: {class_path: lightning_robust_cp.shift.SampledDirections, init_args: {num_directions: 200}}
        rho: regression
        divergence: chi2
        delta: 0.1
