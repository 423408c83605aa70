"""Follows a page of the manual as a reader would.

A fenced block with a title is a file to write. A `sh` block is typed into a shell, and a `python`
block without a title into Python. `console` blocks are only for reading.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
_BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def blocks(page):
    """(language, title, text) of each fenced block."""
    return _BLOCK.findall((ROOT / page).read_text())


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout


def follow(page, folder, edit=lambda text: text):
    """Returns all that was printed. `edit` may change a block, or drop it by giving nothing."""
    printed = ""
    for language, title, text in blocks(page):
        text = edit(text)
        if title:
            (folder / title).write_text(text)
        elif text and language == "sh":
            printed += shell(text, folder)
        elif text and language == "python":
            printed += shell('python -c "$CODE"', folder, CODE=text)
    return printed
