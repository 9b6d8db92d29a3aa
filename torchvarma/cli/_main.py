"""Runs a command, and turns what goes wrong into one line."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchvarma.cli._arguments import build_parser


def _say(kind: str, message: Any) -> None:
    text = "".join(char if char.isprintable() else " " for char in str(message))
    print(f"torchvarma: {kind}: {' '.join(text.split())}", file=sys.stderr)


def _run(arguments: list[str]) -> None:
    if arguments[:1] == ["train"]:
        from torchvarma.lightning._command import train

        train(arguments[1:])
        return
    options = build_parser().parse_args(arguments)
    if options.command == "compile":
        from torchvarma.cli._compile import compile_kernels

        compile_kernels()
        return
    from torchvarma.cli import _commands

    getattr(_commands, options.command)(options)
    sys.stdout.flush()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Set TORCHVARMA_TRACEBACK=1 to see the traceback of an error.
    """
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *where, **options: _say("warning", message)
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments))
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            if os.environ.get("TORCHVARMA_TRACEBACK"):
                raise
            if isinstance(error, OSError) and error.filename:
                _say("error", f"{error.filename}: {error.strerror}")
            else:
                _say(
                    "error",
                    error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}",
                )
            return 2
    return 0
