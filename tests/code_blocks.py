"""Runs a Markdown page's code blocks in order, in the current folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run_page(page, run_command, namespace=None):
    """Returns how many blocks ran. A YAML block goes to the file that its first line names."""
    namespace = {} if namespace is None else namespace
    namespace["__name__"] = "__main__"
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", Path(page).read_text(), re.M | re.S)
    for language, code in blocks:
        assert language in ("python", "bash", "yaml"), f"{page}: cannot run a {language!r} block"
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "yaml":
            Path(code.split()[1]).write_text(code)
        for words in filter(
            None, (shlex.split(x, comments=True) for x in code.splitlines() if language == "bash")
        ):
            if words[0] == "make":  # these install, and would run the tests within the tests
                subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
            else:
                assert words[0] == "torchvarma", words
                assert run_command(words[1:]) == 0, words
    return len(blocks)


if __name__ == "__main__":
    run_page(sys.argv[1], lambda words: subprocess.call(["torchvarma", *words]))
