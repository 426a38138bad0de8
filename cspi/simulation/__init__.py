"""Simulated experiments: the study of the methods, and plans for a larger experiment."""
