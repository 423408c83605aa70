"""Generated from proto/dli/v1 by `make generate`."""
