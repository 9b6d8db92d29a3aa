# A user's own layer predicts US series in levels. examples/custom_layer.py sweeps the learning rate.
import_path: ../examples
model:
  class_path: torchvarma.lightning.LitSequenceModel
  init_args:
    network:
      class_path: custom_layer.Feedback
      init_args: {channels: 7, hidden: 8, constrained: true}
    lr: 0.03
data:
  data: macro
  standardize: true
trainer:
  max_steps: 100
  log_every_n_steps: 1
  default_root_dir: outputs/custom_layer
  callbacks:
    - class_path: torchvarma.lightning.StabilityMonitor
