"""Each limit refuses its file in a process that has too little memory and time to read it."""

import os
import subprocess
import sys

import pytest
from numpy.lib import format as npy

from dli import limits

CAPPED_READ = """
import resource, sys
from pathlib import Path
from dli import inputs as reading
from dli.errors import InputError

resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
path = Path(sys.argv[1])
try:
    (reading.read_yaml if path.suffix == ".yaml" else reading.read_array)(path)
except InputError as error:
    print(error.message)
"""


def sparse(path):
    path.touch()
    os.truncate(path, 2**32)


def npy_header(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        npy.write_array_header_1_0(file, header)


def text(start, repeated, times):
    return lambda path: path.write_text(start + repeated * times)


def aliases(width, levels):
    lines = (f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * width}]\n" for n in range(levels))
    return text("a0: &a0 x\n" + "".join(lines), "", 0)


@pytest.mark.parametrize(
    ("name", "write", "limit"),
    [
        ("bytes.csv", sparse, limits.TEXT_BYTES),
        ("lines.csv", text("", "1\n", limits.TABLE_LINES + 1), limits.TABLE_LINES),
        ("cells.csv", text("1", ",1", limits.TABLE_CELLS), limits.TABLE_CELLS),
        ("shape.npy", npy_header, limits.ARRAY_NUMBERS),
        ("bytes.yaml", sparse, limits.YAML_BYTES),
        ("nested.yaml", text("", "[", 10**6), limits.YAML_DEPTH),
        ("chain.yaml", aliases(1, 2000), limits.YAML_DEPTH),
        ("laughs.yaml", aliases(100, 9), limits.YAML_VALUES),
    ],
)
def test_a_file_past_a_limit_is_refused(tmp_path, name, write, limit):
    write(tmp_path / name)
    command = [sys.executable, "-c", CAPPED_READ, tmp_path / name]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.stderr == ""
    assert "limit" in result.stdout
    assert f" {limit:,}" in result.stdout
