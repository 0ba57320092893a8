# A W&B sweep for the model with the smallest robust sets: wandb sweep configs/sweep.yaml
# rho is fixed and not capped. With an estimated rho, the sweep would also favour runs with a low estimate.
# Empty sets are ruled out, or they would count as the smallest.
program: robust-cp
method: bayes
metric:
  name: robust_cp/val/set_size
  goal: minimize
parameters:
  model.learning_rate:
    distribution: log_uniform_values
    min: 0.001
    max: 0.03
  data.batch_size:
    values: [32, 64, 128]
  robust_cp.score:
    values: [nll, raps, saps]
command:
  - ${program}
  - fit
  - --config=configs/digits.yaml
  - --config=configs/wandb.yaml
  - --robust_cp.rho=0.05
  - --robust_cp.max_growth=null
  - --robust_cp.non_empty=true
  - ${args}
