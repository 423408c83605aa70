"""A problem that a user's Python function builds."""

import inspect
from typing import Annotated, Any

from pydantic import Field, PrivateAttr, WithJsonSchema, field_serializer

from dli.errors import InputError, suggestion
from dli.problems.base import Problem
from dli.problems.calls import Function, asks_for, parameters_of
from dli.problems.definition import Definition
from dli.problems.entries import Code, Params, blaming_code
from dli.problems.spec import Context, ProblemSpec

# What a saved scenario has for a problem that lived only in a process's memory.
IN_MEMORY = "<built in memory, so its code is not saved>"
_ENTRY = "problem.entry"


class PythonSpec(ProblemSpec):
    runs_user_code = True

    entry: Annotated[Any, WithJsonSchema({"type": "string"})] = Field(
        description="FILE.py:FUNCTION, which returns dli.problem(...) or the like."
    )
    params: Params = Field({}, description="The function's keyword arguments.")
    files: list[str] = Field([], description="Other files that the code needs during a run.")
    private: bool | None = Field(None, description="Each host needs only its own of the `files`.")
    _ids: tuple[str, ...] | None = PrivateAttr(None)

    @field_serializer("entry")
    def _saved_entry(self, entry: object) -> str:
        return IN_MEMORY if isinstance(entry, Definition) else str(entry)

    def build(self, context: Context) -> Problem:
        definition = self.entry if isinstance(self.entry, Definition) else self._loaded(context)
        self._ids = definition.agent_ids
        with blaming_code("problem"):
            return definition.bound_to(context)

    def agent_ids(self, problem: Problem) -> tuple[str, ...]:
        return self._ids or super().agent_ids(problem)

    def _loaded(self, context: Context) -> Definition:
        if self.entry == IN_MEMORY:
            raise InputError(
                "this problem was built in memory, so its code was not saved; put it in a file "
                "and name it here as FILE.py:FUNCTION",
                key=_ENTRY,
            )
        code = Code(context.sources)
        # Private files travel where they exist, but the processes do not compare them.
        holder = Code(context.sources) if self.private else code
        holder.declare(self.files, "problem.files", optional=bool(self.private))
        function = code.function(self.entry, _ENTRY)
        arguments = self._arguments(function, context)
        context.sources.digests["problem.params"] = Code(context.sources).digest(self.params)
        with code.running(_ENTRY):
            definition = function(**arguments)
        if not isinstance(definition, Definition):
            raise InputError(
                f"{self.entry} returned {definition!r:.60}; return dli.problem(...), "
                "dli.coupled(...), dli.consensus(...) or dli.penalised(...)",
                key=_ENTRY,
            )
        context.sources.digests |= dict.fromkeys((_ENTRY, "problem.files"), code.digest())
        return definition

    def _arguments(self, function: Function, context: Context) -> dict[str, Any]:
        named = parameters_of(function)
        arguments = dict(self.model_copy(deep=True).params)
        if not any(each.kind is inspect.Parameter.VAR_KEYWORD for each in named.values()):
            for name in arguments.keys() - named.keys():
                way_out = suggestion(name, named) if named else "remove it"
                raise InputError(
                    f"{self.entry} has no such parameter; {way_out}", key=f"problem.params.{name}"
                )
        if "ids" in named and context.ids:
            arguments.setdefault("ids", context.ids)
        if asks_for(function, "graph") and "graph" not in arguments and context.ids:
            arguments["graph"] = context.graph().to_networkx()
        for name, each in named.items():
            collects = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            if name not in arguments and each.default is each.empty and not collects:
                key = "agents" if name in ("ids", "graph") else f"problem.params.{name}"
                raise InputError(f"is missing, and {self.entry} needs it; add it", key=key)
        return arguments
