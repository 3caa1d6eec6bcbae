"""Runs the production actors on virtual time. The same inputs and seed give the same run."""
