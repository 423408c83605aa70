"""An OpenDSS script, reduced to the commands that build its circuit.

OpenDSS never opens the user's files. Its parser takes each line apart, abbreviations are spelt out
as it would read them, and only what is on the lists below is passed on. So no plot, export, shell
command or library is run, and the result is one script that needs no other folder.
"""

import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from dli.errors import InputError, suggestion
from dli.grid.opendss import engine
from dli.inputs.text import UNDECODED, decode

FIND_BASES = "calcvoltagebases"
_EDITS = ("new", "edit", "batchedit")
_CONTINUATIONS = ("more", "m", "~")
# These take an element, and make it the one that a continuation edits.
_SELECTIONS = ("select", "enable", "disable", "open", "close")
_OTHER_COMMANDS = (
    *("clear", "setkvbase", "buildy", "init", "makebuslist", "reprocessbuses"),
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
_ARRAY_FILES = ("file", "sngfile", "dblfile")

_NEEDS_QUOTES = re.compile(r"""^["'(\[{]|[\s,=!]|//""")
# At the start of a value or of an array's entry. A node's number may follow it.
_VARIABLE = re.compile(r"(?<![^\s,=|])@[^\s,|.^]+")
# Editors leave one at the end of a line or a file. Any other is a sign of damage.
_STRAY_ZERO = re.compile(r"\0(?!\S)|(?<!\S)\0")
# In place of those others, at which OpenDSS would end the line unseen.
_ZERO = "\ufffe"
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
    value: str

    def __str__(self) -> str:
        return "=".join(_quoted(word) for word in self if word)


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    # The same in the user's own words, but for the lines from which something had to be taken.
    as_written: list[Command] = field(default_factory=list)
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
        # Whether the line at hand may go to OpenDSS as the user wrote it.
        self._verbatim = False

    def read(self, path: Path, callers: tuple[Path, ...]) -> None:
        if path.resolve() in callers:
            raise InputError(f"{path.name} redirects to itself")
        self._folder = path.parent
        text = _STRAY_ZERO.sub(" ", decode(path, zeros=True).rstrip("\0"))
        # To OpenDSS a name is bytes, so any code page serves that keeps names apart.
        text = UNDECODED.sub(lambda byte: chr(ord(byte[0]) & 0xFF), text)
        text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
        for number, line in enumerate(text.split("\n"), 1):
            try:
                self._add(Command(line, path, number), (*callers, path.resolve()))
            except InputError as error:
                if error.file:
                    raise
                raise InputError(error.message, file=path, key=f"line {number}") from None

    def _add(self, line: Command, callers: tuple[Path, ...]) -> None:
        # A continuation needs no space after it.
        text = re.sub(r"^\s*~", "~ ", line.text).replace("\0", _ZERO)
        words, cut_short = _parameters(text)
        if any(_ZERO in str(word) for word in words):
            raise InputError("has zero bytes in a command, so the file is damaged")
        if cut_short:
            self._skip(f"what follows an empty value in {callers[-1].name}, line {line.line}")
        if not words:
            return
        # A variable might stand for another command or class than it seems to.
        self._verbatim = not any(_VARIABLE.match(w.value) for w in words[:2] if not w.name)
        self._verbatim &= not any(w.name.lower() == "object" and "@" in w.value for w in words)
        resolved = [word._replace(value=self._resolved(word.value)) for word in words]
        kept = line._replace(text=" ".join(map(str, self._filtered(resolved, callers))))
        if kept.text:
            self.script.as_written.append(line._replace(text=text) if self._verbatim else kept)
            if not kept.text.startswith("var "):
                self.script.commands.append(kept)

    def _resolved(self, value: str) -> str:
        return _VARIABLE.sub(lambda name: self._variables.get(name[0].lower(), name[0]), value)

    def _skip(self, what: str) -> None:
        self.script.skipped[what], self._verbatim = None, False

    def _filtered(self, words: list[_Parameter], callers: tuple[Path, ...]) -> Sequence[object]:
        """The line as OpenDSS gets it, if at all."""
        first, *rest = words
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
        if verb in ("clearall", FIND_BASES):
            self._verbatim = False
            return [verb.removesuffix("all")]
        if verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._file(rest[0].value, ".dss"), callers)
            self._folder = folder if verb == "redirect" else self._folder
        elif verb == "var":
            for name, value in rest:
                self._variables[name.lower()] = self._resolved(value)
            return [verb, *rest] if rest else ()
        else:
            self._skip(verb)
        return ()

    def _element(self, value: str) -> str:
        kind, dot, name = value.partition(".")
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
            saves = name == "action" and self._kind in _SAVING and value[:1].lower() != "n"
            self._verbatim &= name not in ("action", "memorymapping")
            if saves or name in _UNSAFE:
                self._skip(f"{self._kind} {name}")
            elif name in _FILE_PROPERTIES:
                yield _Parameter(name, self._kept(value))
            elif value.partition("=")[0].strip().lower() in _ARRAY_FILES and "=" in value:
                file, *how = _parameters(value)[0] or [_Parameter("", "")]
                array = file._replace(value=self._kept(file.value)), *how
                yield _Parameter(name, " ".join(map(str, array)))
            elif name != "memorymapping":
                yield _Parameter(name, value)

    def _options(self, words: Sequence[_Parameter]) -> Iterator[_Parameter]:
        for name, value in _named(words, engine.options(), "option"):
            if name == "controlmode" and value[:1].lower() not in ("o", "s"):
                # The other modes wait for time to pass, which it does not in one power flow.
                self._verbatim = False
                yield _Parameter(name, "static")
            elif name in _OPTIONS:
                yield _Parameter(name, value)
            elif name == "mode" and value.lower().startswith("s"):
                self._verbatim = False
            else:
                self._skip(f"set {name}")

    def _kept(self, value: str) -> str:
        """Take a copy of a data file, and return its new name."""
        path, self._verbatim = self._file(value), False
        name = f"data{len(self.script.data)}"
        try:
            self.script.data[name] = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path.name} cannot be read ({error.strerror})") from None
        return name

    def _file(self, value: str, suffix: str = "") -> Path:
        """Most scripts come from Windows, where letter case does not count."""
        name = value.replace("\\", "/")
        for spelling in (name, name + suffix):
            path = self._folder
            for part in Path(spelling).parts:
                alike = (p for p in path.glob("*") if p.name.lower() == part.lower())
                path = path / part if (path / part).exists() else next(alike, path / part)
            if path.is_file():
                return path
        raise InputError(f"there is no file {name!r} in {str(self._folder)!r}")


def _parameters(line: str) -> tuple[list[_Parameter], bool]:
    """OpenDSS stops at the first empty value. Also tells whether more came after that."""
    words = map(_Parameter._make, engine.words(line))
    return list(takewhile(lambda word: word.value, words)), any(next(words))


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


def _quoted(word: str) -> str:
    if not _NEEDS_QUOTES.search(word):
        return word
    for opening, closing in ("[]", '""', "''", "()", "{}"):
        if closing not in word:
            return opening + word + closing
    raise InputError(f"{word[:40]!r} has every kind of quote in it; rename it")
