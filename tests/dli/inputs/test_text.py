import os

import pytest

from dli.errors import InputError
from dli.inputs import read_text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_with_or_without_a_mark(saved, encoding, mark):
    text = "# 東京\nname: Évora\n"
    assert read_text(saved((mark + text).encode(encoding))) == text


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends_become_newlines(saved, end):
    assert read_text(saved(f"a{end}b{end}")) == "a\nb\n"


def test_a_code_page_is_harmless_in_a_comment(saved):
    assert read_text(saved("a # Évora".encode("cp1252"))) == "a # \ufffdvora"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\nÉvora".encode("cp1252"), "line 2: .*save it as UTF-8"),
        ("a\nbc".encode("utf-16")[:-1], "line 2: .*UTF-16"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"some text\nand then \x00", "line 2: .*not a text file"),
    ],
)
def test_what_is_not_text_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(content))


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no such file"), (".", "directory"), ("pipe", "pipe"), ("x" * 300, "too long")],
)
def test_only_regular_files_are_opened(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError) as refusal:
        read_text(tmp_path / name)
    assert message in refusal.value.message
    assert refusal.value.file == tmp_path / name
