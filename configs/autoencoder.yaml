# A sequential autoencoder with a latent process for its prior. examples/autoencoder.py writes
# its data, and runs it beside the same model with a free transition matrix.
import_path: ../examples
model:
  class_path: autoencoder.LitAutoencoder
  init_args:
    {pixels: 24, states: 4, transition: vq, start: stationary, lr: 0.01, decay_steps: 1000}
data:
  data: outputs/spot.csv
  window: 40
  stride: 1
  batch_size: 8
  test: 0.2
trainer:
  max_steps: 1000
  gradient_clip_val: 1.0
  default_root_dir: outputs/autoencoder
