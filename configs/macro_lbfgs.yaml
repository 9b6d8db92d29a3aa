# A VARMA(1, 1) of US output and consumption growth, by L-BFGS. Each step is up to 20 iterations.
model:
  class_path: torchvarma.lightning.LitVARMA
  init_args: {dim: 2, p: 1, q: 1, optimizer: lbfgs}
data:
  data: macro
  columns: [realgdp, realcons]
  transform: logdiff
trainer:
  max_steps: 10
  log_every_n_steps: 1
  default_root_dir: outputs/macro_lbfgs
  callbacks:
    - class_path: torchvarma.lightning.StabilityMonitor
