"""Identify the Bouc-Wen oscillator, which has hysteresis (Noel and Schoukens 2016).

    python examples/boucwen.py FOLDER [--trainer.max_steps=...]

The folder holds boucwen_train_multisine.csv and boucwen_test_multisine.csv, with the columns u, in
newtons, and y, in metres. Further flags go to `torchvarma train`.
"""

import sys
from pathlib import Path

from identification import read, train

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    training, test = (Path(sys.argv[1], f"boucwen_{x}_multisine.csv") for x in ("train", "test"))
    error = train("boucwen.yaml", training, sys.argv[2:])
    print(f"validation: {error(read(training)[-4000:], 300):.2e} m")
    print(f"multisine test: {error(read(test), 300):.2e} m")
