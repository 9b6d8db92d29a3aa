# Four days ahead for an hourly table, with VAR errors. The number of series comes from the data.
model:
  class_path: torchvarma.lightning.LitForecaster
  init_args:
    network: {channels: 16, blocks: 1, patch: 24}
    errors: [1, 0]
    loss: huber
    lr: 0.002
    decay_steps: 700
data:
  data: $TORCHVARMA_DATA/ETTh1.csv
  rows: [0, 14400]  # the published split of ETTh1; leave this out for another table
  validation: 0.2
  test: 0.2
  context: 336
  horizon: 96
  batch_size: 64
trainer:
  max_steps: 700
  default_root_dir: outputs/etth1
