# A year ahead for 304 monthly series at once, with a factor in the errors.
model:
  class_path: torchvarma.lightning.LitForecaster
  init_args:
    network: {channels: 16, blocks: 2, patch: 12}
    factors: 1
    momentum: 0.05
    loss: mse
    lr: 0.02
    decay_steps: 300
data:
  data: $TORCHVARMA_DATA/tourism_large.csv
  validation: 36
  test: 36
  context: 36
  horizon: 12
  batch_size: 16
trainer:
  max_steps: 300
  default_root_dir: outputs/tourism
