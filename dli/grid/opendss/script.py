"""An OpenDSS script, reduced to the commands that build its circuit.

OpenDSS never sees the user's files. Each line is taken apart here, abbreviations are spelt out as
OpenDSS would read them, and only what is on the lists below is passed on. So no plot, export, shell
command or library is run, and the result is one script that needs no other folder.
"""

import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dli.errors import InputError, suggestion
from dli.grid.opendss import engine
from dli.inputs.text import decode

_EDITS = ("new", "edit", "batchedit")
_CONTINUATIONS = ("more", "m", "~")
# These take an element, and make it the one that a continuation edits.
_SELECTIONS = ("select", "enable", "disable", "open", "close")
_OTHER_COMMANDS = (
    *("clear", "calcvoltagebases", "setkvbase", "buildy", "init", "makebuslist", "reprocessbuses"),
    *("allocateloads", "setloadandgenkv", "reconductor", "remove", "reduce", "makeposseq"),
)
# The options that bear on one steady power flow.
_OPTIONS = (
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel"),
    *("loadmult", "genmult", "loadmodel", "year", "%growth", "%normal", "cktmodel"),
    *("allocationfactors", "cfactors", "numallociterations", "neglectloady", "longlinecorrection"),
    *("controlmode", "maxcontroliter", "maxiterations", "miniterations", "tolerance", "algorithm"),
    *("allowduplicates", "normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu"),
    *("reduceoption", "keeplist", "keepload", "zmag"),
)
# Properties that load a library or write a file, and the classes whose `action` can write one.
_UNSAFE = ("usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata", "debugtrace")
_SAVING = ("loadshape", "tshape", "priceshape", "monitor", "energymeter")
_FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
_PARAMETER = re.compile(rf"(!|//)|({_VALUE})(?:\s*(=)\s*({_VALUE})?)?")
_ARRAY_FILE = re.compile(rf"^(.\s*(?:sng|dbl)?file\s*=\s*)({_VALUE})", re.IGNORECASE)
_BLOCK_COMMENT = re.compile(r"^[ \t]*/\*.*?(\*/[^\n]*|\Z)", re.MULTILINE | re.DOTALL)
_MASTER = "master.dss"


class Command(NamedTuple):
    text: str
    # Where the user wrote it.
    file: Path | None = None
    line: int = 0


class _Parameter(NamedTuple):
    # Empty where the value's position tells what it is.
    name: str
    # With its quotes or brackets.
    value: str

    def __str__(self) -> str:
        return f"{self.name}={self.value}" if self.name else self.value


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    # The files that the commands read, such as load shapes, by the names that they use.
    data: dict[str, bytes] = field(default_factory=dict)
    # What the user's files asked for in vain, in order.
    skipped: dict[str, None] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """An archive that OpenDSS itself can run, once it is unpacked."""
        master = "".join(f"{command.text}\n" for command in self.commands).encode()
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in {_MASTER: master, **self.data}.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_script(path: Path) -> Script:
    """Follows `Redirect` and `Compile`. Raises `InputError` with the file and line at fault."""
    if not path.is_file():
        raise InputError("there is no such file", file=path)
    reader = _Reader()
    reader.read(path, ())
    return reader.script


def read_archive(path: Path) -> Script:
    """What `Script.save` wrote. It is filtered again, as it may have been edited."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                archive.extractall(scratch)
            return read_script(Path(scratch, _MASTER))
        except (zipfile.BadZipFile, InputError) as error:
            raise InputError(f"is damaged ({error}); import again", file=path) from None


class _Reader:
    def __init__(self) -> None:
        self.script = Script()
        self._variables: dict[str, str] = {}
        # The class of the element that was named last, and the folder that paths start from.
        self._kind, self._folder = "", Path()

    def read(self, path: Path, callers: tuple[Path, ...]) -> None:
        if path.resolve() in callers:
            raise InputError(f"{path.name} redirects to itself")
        self._folder = path.parent
        text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), decode(path))
        for number, line in enumerate(text.split("\n"), 1):
            try:
                if kept := self._filtered(_parameters(line), (*callers, path.resolve())):
                    self.script.commands.append(Command(" ".join(map(str, kept)), path, number))
            except InputError as error:
                if error.file:
                    raise
                raise InputError(error.message, file=path, key=f"line {number}") from None

    def _filtered(self, words: list[_Parameter], callers: tuple[Path, ...]) -> Sequence[object]:
        """The line as OpenDSS gets it, if at all."""
        if not words:
            return ()
        first, *rest = (
            w._replace(value=self._variables.get(w.value.lower(), w.value)) for w in words
        )
        if first.name:
            # Short for an edit, as in Load.a.kW=5.
            element, _, name = first.name.rpartition(".")
            start = ["edit", self._element(element)] if element else ["more"]
            return [*start, *self._properties([first._replace(name=name), *rest])]
        verb = _spelt_out(first.value, engine.commands(), "command")
        if verb in (*_EDITS, *_SELECTIONS, "redirect", "compile") and not rest:
            raise InputError(f"{verb} needs a name after it")
        if verb in _EDITS:
            return [verb, self._element(rest[0].value), *self._properties(rest[1:])]
        if verb in _CONTINUATIONS:
            return ["more", *kept] if (kept := list(self._properties(rest))) else ()
        if verb in _SELECTIONS:
            return [verb, self._element(rest[0].value), *rest[1:]]
        if verb in _OTHER_COMMANDS:
            return [verb, *rest]
        if verb in ("set", "solve"):
            kept = list(self._options(rest))
            return [verb, *kept] if kept or verb == "solve" else ()
        if verb == "clearall":
            return ["clear"]
        if verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._file(rest[0].value, ".dss"), callers)
            self._folder = folder if verb == "redirect" else self._folder
        elif verb == "var":
            self._variables |= {name.lower(): value for name, value in rest if name}
        else:
            self.script.skipped[verb] = None
        return ()

    def _element(self, value: str) -> str:
        kind, dot, name = _bare(value).partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, kind)
        if kind != "circuit" and kind not in engine.classes():
            raise InputError(f"OpenDSS has no class {kind!r}; {suggestion(kind, engine.classes())}")
        if '"' in name:
            raise InputError(f"{name!r} has a quote in it; rename it")
        self._kind = "vsource" if kind == "circuit" else kind
        return f'"{kind}.{name}"'

    def _properties(self, words: Sequence[_Parameter]) -> Iterator[_Parameter]:
        if not self._kind:
            raise InputError("sets a property before any element; start with New Circuit.NAME")
        for name, value in _named(words, engine.properties(self._kind), f"{self._kind} property"):
            saves = name == "action" and self._kind in _SAVING and _bare(value)[:1].lower() != "n"
            if saves or name in _UNSAFE:
                self.script.skipped[f"{self._kind} {name}"] = None
            elif name in _FILE_PROPERTIES:
                yield _Parameter(name, self._kept(value))
            elif array := _ARRAY_FILE.match(value[:-1]):
                yield _Parameter(name, array[1] + self._kept(array[2]) + value[array.end() :])
            elif name != "memorymapping":
                yield _Parameter(name, value)

    def _options(self, words: Sequence[_Parameter]) -> Iterator[_Parameter]:
        for name, value in _named(words, engine.options(), "option"):
            if name in _OPTIONS:
                yield _Parameter(name, value)
            elif name != "mode" or not _bare(value).lower().startswith("s"):
                self.script.skipped[f"set {name}"] = None

    def _kept(self, value: str) -> str:
        """Take a copy of a data file, and return its new name."""
        path = self._file(value)
        name = f"data{len(self.script.data)}"
        try:
            self.script.data[name] = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path.name} cannot be read ({error.strerror})") from None
        return name

    def _file(self, value: str, suffix: str = "") -> Path:
        """Most scripts come from Windows, where letter case does not count."""
        name = _bare(value).replace("\\", "/")
        for spelling in (name, name + suffix):
            path = self._folder
            for part in Path(spelling).parts:
                alike = (p for p in path.glob("*") if p.name.lower() == part.lower())
                path = path / part if (path / part).exists() else next(alike, path / part)
            if path.is_file():
                return path
        raise InputError(f"there is no file {name!r} in {str(self._folder)!r}")


def _parameters(line: str) -> list[_Parameter]:
    words = []
    # A continuation needs no space after it.
    for found in _PARAMETER.finditer(re.sub(r"^\s*~", "~ ", line)):
        comment, word, equals, value = found.groups()
        if comment:
            break
        words.append(_Parameter(_bare(word), value or '""') if equals else _Parameter("", word))
    return words


def _named(words: Sequence[_Parameter], names: Sequence[str], what: str) -> Iterator[_Parameter]:
    """Each with its full name. A value without one goes to the name after the last."""
    at = -1
    for name, value in words:
        at = names.index(_spelt_out(name, names, what)) if name else at + 1
        if at == len(names):
            raise InputError(f"there is no {what} left for {value!r}; name the one that is meant")
        yield _Parameter(names[at], value)


def _spelt_out(word: str, names: Sequence[str], what: str) -> str:
    """OpenDSS takes the start of a name for the first name that starts so."""
    word = word.lower()
    found = word if word in names else next((n for n in names if n.startswith(word)), None)
    if found is None:
        raise InputError(f"OpenDSS has no {what} {word[:40]!r}; {suggestion(word, names)}")
    return found


def _bare(value: str) -> str:
    closing = _QUOTES.get(value[:1])
    return value[1:].removesuffix(closing) if closing else value
