# examples/silverbox.py runs this and scores it. Set TORCHVARMA_DATA, or pass --data.data=FILE.
model:
  class_path: torchvarma.lightning.LitSequenceModel
  init_args:
    network:
      - {type: Linear, in_features: 1, out_features: 16}
      - {type: StateSpaceBlock, channels: 16, selective: true, mixer: mlp, norm: null, max_memory: 50, repeat: 4}
      - {type: Linear, in_features: 16, out_features: 1}
    warmup: 128
    lr: 0.01
    decay_steps: 6000
data:
  data: $TORCHVARMA_DATA/silverbox.csv
  columns: [y]
  inputs: [u]
  rows: [40650, 105712]
  validation: 8000
  standardize: true
  window: 512
  stride: 4
  batch_size: 4
trainer:
  max_steps: 6000
  gradient_clip_val: 1.0
  default_root_dir: outputs/silverbox
