#!/usr/bin/env bash
# Installs a wheel, and then the git URL, into new environments; runs the README in each.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

for source in wheel git; do
  "$PYTHON" -m venv "$source"
  "$source/bin/pip" install --quiet "$TORCH"
  if [ "$source" = wheel ]; then
    wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
    wheel/bin/pip install --quiet dist/*.whl
  else
    git/bin/pip install --quiet "git+file://$checkout"
  fi
  PATH="$work/$source/bin:$PATH" "$source/bin/python" "$checkout/tests/code_blocks.py" "$checkout/README.md"
  "$source/bin/torchvarma" train --config "$checkout/configs/macro_lbfgs.yaml" --trainer.max_steps=1
  echo "The $source install works."
done
