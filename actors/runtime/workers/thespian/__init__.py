"""Runs what workers share, and their supervisors, as Thespian actors."""
