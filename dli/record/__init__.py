"""A run's record: what each step measured (`ledger`), and its folder (`writer`, `run`)."""
