import json
import shutil

import pytest

import dli

FILES = {
    "p.py": """
from pathlib import Path
import numpy as np
import dli
from parts.gains import GAIN

def build(shift, label=None):
    first = float(np.loadtxt("inputs/first.csv"))
    second = float((Path(__file__).parent / "../second.txt").read_text())
    def update(i, block, u):
        import late
        third = float(Path(__file__).with_name("third.txt").read_text())
        return GAIN + late.VALUE + first + second + third + shift
    return dli.problem(update=update)
""",
    "parts/gains.py": "from .base import GAIN\n",
    "parts/base.py": "GAIN = 1\n",
    "late.py": "VALUE = 10\n",
    "inputs/first.csv": "100\n",
    "../second.txt": "1000\n",
    "third.txt": "10000\n",
}


@pytest.fixture(params=["code", ".", "elsewhere"])
def project(request, tmp_path):
    """The scenario lies beside the code, above it, or in another folder."""
    root = tmp_path / "project"
    for name, text in (FILES | {"unused.py": ""}).items():
        (root / "code" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "code" / name).write_text(text)
    code = {"code": ".", ".": "code", "elsewhere": "../code"}[request.param]
    path = root / request.param / "s.yaml"
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        "agents: [a, b]\ngraph: {kind: path}\ncontrol: {steps: 1}\nassembly: {rounds: 1}\n"
        f"problem: {{kind: python, entry: {code}/p.py:build, files: [{code}/third.txt],\n"
        "  params: {shift: 5e-1, label: ['1e3', 'true', '', null, 1e-7]}}\n"
    )
    return root, path


def test_a_saved_python_problem_runs_the_same_without_its_origin(project, tmp_path, monkeypatch):
    root, path = project
    original = dli.load(path)
    original.save(tmp_path / "once")
    shutil.rmtree(root)
    dli.load(tmp_path / "once" / "scenario.yaml").save(tmp_path / "twice")
    shutil.rmtree(tmp_path / "once")
    monkeypatch.chdir(tmp_path / "twice" / "inputs")
    copy = dli.load("../scenario.yaml")
    assert copy.fingerprint == original.fingerprint
    assert dli.simulate(copy).u.tolist() == [11111.5] * 2
    assert (
        len([file for file in (tmp_path / "twice").rglob("*") if file.is_file()]) == len(FILES) + 1
    )


def test_the_fingerprint_follows_code_data_and_params_but_not_line_ends(project):
    root, path = project
    original = dli.load(path).fingerprint
    assert dli.load(path, {"problem.params.shift": 0.5}).fingerprint == original
    assert dli.load(path, {"problem.params.shift": 0.6}).fingerprint != original
    for name, text in FILES.items():
        (root / "code" / name).write_text(text + "\n")
        assert dli.load(path).fingerprint != original, name
        (root / "code" / name).write_text(text, newline="\r\n")
        assert dli.load(path).fingerprint == original, name


def test_data_files_of_one_name_in_different_folders_both_survive(tmp_path):
    (tmp_path / "in" / "inputs").mkdir(parents=True)
    for name, text in {
        "v.csv": "1\n2\n",
        "in/v.csv": "3\n4\n",
        "in/inputs/v.csv": "5\n6\n",
    }.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "in" / "s.yaml").write_text(
        "agents: [a, b]\ngraph: {kind: path}\n"
        "problem: {kind: affine, matrix: 1, lower: ../v.csv, start: v.csv, upper: inputs/v.csv}"
    )
    copy = dli.load(dli.load(tmp_path / "in" / "s.yaml").save(tmp_path / "saved")).problem
    assert [copy.sets[0].lower[0], copy.start[0], copy.sets[0].upper[0]] == [1, 3, 5]


def test_every_character_of_a_parameter_survives_json_and_saving(tmp_path):
    odd = [*range(0x7F), 0x85, 0xA0, 0xAD, 0x2028, 0x2029, 0x3000, 0xFEFF, 0x1F600]
    texts = [form.format(chr(code)) for code in odd for form in ("a{}b", " {0}{0} ", "{}")]
    params = {"texts": texts, "table": {"a\x85b": "x"}}
    code = "import dli\ndef build(texts, table): return dli.problem(lambda i, u: u[i])"
    (tmp_path / "p.py").write_text(code)
    problem = {"kind": "python", "entry": "p.py:build", "params": params}
    document = {"agents": ["a", "b"], "graph": {"kind": "path"}, "problem": problem}
    (tmp_path / "s.json").write_text(json.dumps(document, ensure_ascii=False))
    loaded = dli.load(tmp_path / "s.json")
    assert loaded.problem_spec.params == params
    assert dli.load(loaded.save(tmp_path / "saved")).problem_spec.params == params
