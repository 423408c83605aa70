"""When an agent acts: under a barrier, or on its own clock in the asynchronous mode."""
