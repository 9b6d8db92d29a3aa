"""Identify the Silverbox, an electronic Duffing oscillator (Wigren and Schoukens 2013).

    python examples/silverbox.py PATH/silverbox.csv [--trainer.max_steps=...]

The file has the columns u and y, in volts. Further flags go to `torchvarma train`.
"""

import sys

from identification import read, train

PARTS = {
    "validation": slice(97712, 105712),
    "multisine test": slice(105712, 127400),
    "arrow test": slice(100, 40575),
}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    error, rows = train("silverbox.yaml", sys.argv[1], sys.argv[2:]), read(sys.argv[1])
    for name, part in PARTS.items():
        print(f"{name}: {1000 * error(rows[part], 50):.2f} mV")
