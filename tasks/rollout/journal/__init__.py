"""A policy's events, where they are stored, and the state that they add up to."""
