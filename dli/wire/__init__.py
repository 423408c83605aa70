"""The only part of the library that knows gRPC: messages, frames, streams and TLS."""

# Changes only with a change that older processes could misread.
PROTOCOL = 1
# The refusal of a group that runs with a barrier where the run has none, or the reverse.
OTHER_SCHEDULE = "it and the run differ in `barrier: none`; install the same dli everywhere"
