"""The scenario's key `labels`: the user's words for the charts. They change no result."""

from typing import Literal

from pydantic import Field

from dli.inputs.fields import Seconds, Section


class Labels(Section):
    decision: str = Field("", description="What a decision is, such as `power (kW)`.")
    total: str = Field("", description="What the shared limits bound, such as `site load (kW)`.")
    price: str = Field("", description="The unit of the prices, such as `€ per kW`.")
    limits: list[str] = Field([], description="A name for each shared limit.")
    measured: list[str] = Field([], description="A name for each of an agent's measurements.")
    slot: Seconds = Field(0.0, description="If a block is a schedule: the length of a time slot.")
    paths: Literal["decisions", "measured"] | None = Field(
        None, description="Draw the first two of these values as each agent's path in the plane."
    )
