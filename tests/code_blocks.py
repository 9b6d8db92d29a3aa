"""Runs a Markdown page's code blocks in order, in the current folder, and checks what they print.

A `text` block shows what the block before it printed.
`python tests/code_blocks.py --update PAGE...` writes those blocks anew.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from decimal import Decimal
from functools import partial
from pathlib import Path

import pandas as pd
import torch

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
NUMBER = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?)")


def assert_same_output(printed, shown, where):
    """Layout is free, and a number may differ by 0.1%, or by 2 in its last digit."""
    ours, theirs = (NUMBER.split(text) for text in (printed, shown))
    message = f"{where} printed\n{printed}\nRun tests/code_blocks.py --update if that is right."
    assert [x.split() for x in ours[::2]] == [x.split() for x in theirs[::2]], message
    for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True):
        assert abs(a - b) <= max(abs(b) / 1000, 2 * Decimal(10) ** b.as_tuple().exponent), message


def run_commands(code, run_command):
    for words in filter(None, (shlex.split(line, comments=True) for line in code.splitlines())):
        if words[0] == "make":  # these install, and would run the tests within the tests
            subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        elif words[:2] != ["torchvarma", "compile"]:  # that takes a minute, and has its own test
            assert words[0] == "torchvarma", words
            assert run_command(words[1:]) == 0, words


def run_block(page, language, code, run_command, namespace):
    """What a Python block's own calls of `print` wrote."""
    assert language in ("python", "bash", "yaml"), f"{page}: cannot run a {language!r} block"
    printed = io.StringIO()
    if language == "python":
        namespace["print"] = partial(print, file=printed)
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            exec(compile(code, str(page), "exec"), namespace)
    elif language == "yaml":  # it goes to the file that its first line names
        Path(code.split()[1]).write_text(code)
    else:
        run_commands(code, run_command)
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def run_page(page, run_command, namespace=None, update=False):
    """Returns how many blocks it ran or compared."""
    namespace = {} if namespace is None else namespace
    namespace["__name__"] = "__main__"
    torch.manual_seed(0)

    def with_output(match):
        language, code, shown = match.groups()
        printed = run_block(page, language, code, run_command, namespace)
        if not update:
            assert_same_output(printed, shown or "", f"{page}, in\n{code}")
        return f"```{language}\n{code}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    text = Path(page).read_text()
    renewed = BLOCK.sub(with_output, text)
    if update:
        Path(page).write_text(renewed)
    return sum(1 + bool(shown) for *_, shown in BLOCK.findall(text))


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for path in [Path(name).resolve() for name in sys.argv[1:] if name != "--update"]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            command = lambda words: subprocess.call(["torchvarma", *words])  # noqa: E731
            run_page(path, command, update="--update" in sys.argv)
