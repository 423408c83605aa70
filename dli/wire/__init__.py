"""The only part of the library that knows gRPC: messages, frames, streams and TLS."""

# Changes only with a change that older processes could misread.
PROTOCOL = 1
