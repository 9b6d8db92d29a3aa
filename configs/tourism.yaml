# A year ahead for 304 monthly series at once, with a few factors in the errors.
model:
  class_path: torchvarma.lightning.LitForecaster
  init_args:
    network: {channels: 4, blocks: 0, patch: 12}
    factors: 4
    momentum: 0.05
    loss: mse
    lr: 0.01
    decay_steps: 300
data:
  data: $TORCHVARMA_DATA/tourism_large.csv
  validation: 36
  test: 36
  context: 48
  horizon: 12
  batch_size: 16
trainer:
  max_steps: 300
  default_root_dir: outputs/tourism
