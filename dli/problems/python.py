"""A problem that a user's Python function builds."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, PrivateAttr, WithJsonSchema, field_serializer

from dli.errors import InputError
from dli.problems.base import Problem
from dli.problems.definition import Definition
from dli.problems.entries import IN_MEMORY, Code, Params, arguments_for, blaming_code, require_saved
from dli.problems.spec import BuildContext, ProblemSpec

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

    def build(self, context: BuildContext) -> Problem:
        definition = self.entry if isinstance(self.entry, Definition) else self._loaded(context)
        self._ids = definition.agent_ids
        with blaming_code("problem"):
            problem = definition.bound_to(replace(context, private=bool(self.private)))
        problem.private = bool(self.private)
        return problem

    def agent_ids(self, problem: Problem) -> tuple[str, ...]:
        return self._ids or super().agent_ids(problem)

    def _loaded(self, context: BuildContext) -> Definition:
        require_saved(self.entry, _ENTRY)
        code = Code(context.sources)
        # Private files travel where they exist, but the processes do not compare them.
        holder = Code(context.sources) if self.private else code
        holder.declare(self.files, "problem.files", optional=bool(self.private))
        function = code.function(self.entry, _ENTRY)
        arguments = arguments_for(function, self.entry, self.params, context, "problem")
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
