# One factor behind five US series, by Adam.
model:
  class_path: torchvarma.lightning.LitVARMA
  init_args: {dim: 5, p: 2, factors: 1, noise_lags: 1, decay_steps: 200}
data:
  data: macro
  columns: [realgdp, realcons, realdpi, cpi, unemp]
  transform: logdiff
trainer:
  max_steps: 200
  log_every_n_steps: 1
  default_root_dir: outputs/macro_factors
