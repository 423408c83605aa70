"""Unbalanced feeders, from OpenDSS scripts, solved by OpenDSS."""
