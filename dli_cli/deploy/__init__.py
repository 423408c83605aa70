"""Bundles: folders that run a scenario under Compose, on Kubernetes or on plain hosts."""
