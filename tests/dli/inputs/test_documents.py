import json
import math

import pytest

from dli.errors import InputError
from dli.inputs import Plain, parse_yaml, read_yaml, typed


def test_scalars_stay_as_typed():
    document = parse_yaml("ids: [01, no, 1.10, 1e-3, 2025-01-01, 1:30]\n010: ~\nnull:", "test")
    ids = ["01", "no", "1.10", "1e-3", "2025-01-01", "1:30"]
    assert document == {"ids": ids, "010": None, "null": None}
    assert all(isinstance(each, Plain) for each in document["ids"])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("010", 10),
        ("0x1F", 31),
        ("-.inf", -math.inf),
        ("True", True),
        ("no", "no"),
        ("1_000", "1_000"),
        ("'1'", "1"),
        ("'null'", "null"),
        ("!!str 1", "1"),
        ("!!float '1.5'", 1.5),
        ("{a: [1, '2', null]}", {"a": [1, "2", None]}),
    ],
)
def test_typed_follows_the_core_schema(text, value):
    result = typed(parse_yaml(text, "test"))
    assert result == value
    assert type(result) is type(value)


@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_json_reads_as_json(saved, indent):
    value = {"a": [1, 1e-7, True, None, "1"], "b": {"é": "🔋 \\ud83d\\udd0b\t/"}}
    assert typed(read_yaml(saved(json.dumps(value, indent=indent)))) == value


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later():
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}\nd: {<<: *a, x: 4}"
    document = typed(parse_yaml(text, "test"))
    assert document["c"] == {"x": 3, "y": 1, "z": 2}
    assert document["d"] == {"x": 4, "y": 1}


def test_changing_an_alias_leaves_its_anchor_alone():
    document = parse_yaml("a: &a {x: [1]}\nb: *a", "test")
    document["b"]["x"].append("2")
    assert document["a"] == {"x": ["1"]}


@pytest.mark.parametrize(
    "content",
    [
        "# Évora\na:\n  b: 1 # °C\n".encode("cp1252"),
        "a:\r\n  b: 1\r\n".encode("utf-16"),
        "a:\n\u00a0\u00a0b:\u00a01\n",
        "a:\n\t\n\t# note\n  b:\t1\t\n",
        "---\na:\n  b: 1\n---\n",
    ],
)
def test_documents_as_people_save_them(saved, content):
    assert read_yaml(saved(content)) == {"a": {"b": "1"}}


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("a: 1\nb: 2\n'a': 3", 3, "already given on line 1"),
        ('{"a": 1,\n\t"a": 2}', 2, "already given on line 1"),
        ("a:\n\tb: 1", 2, "tab"),
        ('{"a": "x://y",\n "b": 1 // two\n}', 2, "JSON has no comments; delete '// two'"),
        ('/* one\ntwo */\n{"a": [1,],}', 1, "JSON has no comments"),
        ("a:\n  b: 1\n\tc: 2", 3, "tab"),
        ("a: [1, 2\nb: 3", 2, "starts on line 1"),
        ("a: 1\n  b: 2", 2, "indentation"),
        ('a: "C:\\Users\\me"', 1, "single quotes"),
        ("a: 1\n---\nb: 2", 2, "second document"),
        ("a: &a [*a]", 1, "anchor"),
        ("a: !!python/tuple [1]", 1, "!!python/tuple"),
        ("[1]: 2", 1, "key must be a name"),
        ("<<: 1", 1, "mapping"),
        ("a: 1\nb: \x07", 2, "control character"),
        ("a: 1\nb: Évora".encode("cp1252"), 2, "UTF-8"),
    ],
)
def test_a_fault_is_named_by_line(saved, content, line, cause):
    with pytest.raises(InputError) as refusal:
        read_yaml(saved(content))
    assert refusal.value.key == f"line {line}"
    assert cause in refusal.value.message
