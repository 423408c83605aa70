"""One group of agents on the network. The names listed here embed an agent in a controller."""

from agent_service.controller_gateway import Replica, RunEnded
from agent_service.embedding import Agent, BlockingAgent, connect, connect_blocking

__all__ = ["Agent", "BlockingAgent", "Replica", "RunEnded", "connect", "connect_blocking"]
