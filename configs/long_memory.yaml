# Delays of 1,000 and 1,500 steps. examples/long_memory.py runs this beside an LSTM.
model:
  class_path: torchvarma.lightning.LitSequenceModel
  init_args:
    network:
      - {type: Linear, in_features: 1, out_features: 32}
      - {type: StateSpaceBlock, channels: 32, norm: null, repeat: 2}
      - {type: Linear, in_features: 32, out_features: 1}
    warmup: 2000
    lr: 0.003
data:
  data: delay
  inputs: [x]
  validation: 0.1
  test: 0.1
  standardize: true
  window: 6000
  stride: 100
  batch_size: 2
trainer:
  max_time: "00:00:01:30"
  max_epochs: -1
  gradient_clip_val: 1.0
  default_root_dir: outputs/long_memory
