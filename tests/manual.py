"""Runs a page of the manual as its reader would. `python -m tests.manual` redraws the pictures."""

import contextlib
import doctest
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib

from xneon.cli._main import main

ROOT = Path(__file__).parents[1]
HOW_TOS = sorted((ROOT / "docs/how-to").glob("*.md"))
BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")


def follow(page):
    """Run its Python in the current folder.

    Of a how-to, also save the files that it shows, run its commands, and compare what it prints.
    """
    matplotlib.use("agg")
    namespace, printed = {"__name__": "__main__"}, io.StringIO()
    for kind, text in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(compile(text, page.name, "exec"), namespace)
        elif page not in HOW_TOS:
            continue
        elif kind == "toml":
            Path(text.split()[1]).write_text(text, "utf-8")  # Its first line is its name.
        elif kind == "console":
            for line in text.splitlines():
                assert main(shlex.split(line)[1:]) == 0, line
        elif kind == "text":
            flags, found = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, printed.getvalue()
            assert doctest.OutputChecker().check_output(f"...{text.strip()}...", found, flags), (
                found
            )
    assert "xneon" in namespace


if __name__ == "__main__":
    for page in HOW_TOS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            main(["examples"])
            follow(page)
            for name in PICTURE.findall(page.read_text("utf-8")):
                shutil.copy(name, page.parent)
