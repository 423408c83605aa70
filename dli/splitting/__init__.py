"""The solver for private costs under hard shared limits: Douglas-Rachford splitting."""
