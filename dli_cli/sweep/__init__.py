"""`dli sweep`: one scenario run at every combination of some settings."""
