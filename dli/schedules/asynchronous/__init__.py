"""The asynchronous mode, `runtime.barrier: none`: an agent's side of it, with no I/O."""
