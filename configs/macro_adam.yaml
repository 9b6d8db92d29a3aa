# The model of macro_lbfgs.yaml, by Adam.
model:
  class_path: torchvarma.lightning.LitVARMA
  init_args: {dim: 2, p: 1, q: 1, lr: 0.03, decay_steps: 1000}
data:
  data: macro
  columns: [realgdp, realcons]
  transform: logdiff
trainer:
  max_steps: 1000
  log_every_n_steps: 1
  default_root_dir: outputs/macro_adam
