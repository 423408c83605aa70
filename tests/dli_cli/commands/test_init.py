import pytest

from dli.errors import InputError
from dli_cli.commands.init import command
from tests.processes import EXAMPLES


def test_the_list_has_every_example_with_its_headline(capsys):
    command()
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert set(listed) == {path.stem for path in EXAMPLES.glob("*.yaml")}
    assert (EXAMPLES / "rooms.yaml").read_text().startswith(f"# {listed['rooms']}\n")


def test_a_misspelt_example_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match=r"no example 'roms'.*rooms"):
        command("roms", tmp_path)


def test_nothing_is_written_where_one_of_the_files_exists(tmp_path):
    (tmp_path / "rooms.py").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        command("rooms", tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"rooms.py": "mine"}
