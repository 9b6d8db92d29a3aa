# Lags of 1,000 to 1,400 steps. examples/long_memory.py runs this beside an LSTM.
model:
  class_path: torchvarma.lightning.LitSequenceModel
  init_args:
    network:
      - {type: Linear, in_features: 1, out_features: 64}
      - {type: StateSpace, channels: 64, max_memory: 3000}
      - {type: Linear, in_features: 64, out_features: 1}
    warmup: 1500
    lr: 0.01
data:
  data: delay
  inputs: [x]
  validation: 0.1
  test: 0.1
  standardize: true
  window: 12000
  stride: 100
  batch_size: 1
trainer:
  max_time: "00:00:01:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  default_root_dir: outputs/long_memory
