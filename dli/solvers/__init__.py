"""How an agent moves. Each solver keeps the contract in `contract`."""
