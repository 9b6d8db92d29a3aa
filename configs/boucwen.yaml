# examples/boucwen.py runs this and scores it. Set TORCHVARMA_DATA, or pass --data.data=FILE.
model:
  class_path: torchvarma.lightning.LitSequenceModel
  init_args:
    network:
      - {type: Linear, in_features: 1, out_features: 16}
      - {type: StateSpaceBlock, channels: 16, selective: true, norm: null, max_memory: 100, repeat: 3}
      - {type: Linear, in_features: 16, out_features: 1}
    warmup: 128
    lr: 0.02
    decay_steps: 6000
data:
  data: $TORCHVARMA_DATA/boucwen_train_multisine.csv
  columns: [y]
  inputs: [u]
  validation: 4000
  standardize: true
  window: 512
  stride: 4
  batch_size: 4
trainer:
  max_steps: 6000
  max_time: "00:00:05:00"
  gradient_clip_val: 1.0
  default_root_dir: outputs/boucwen
