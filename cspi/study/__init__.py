"""Simulated experiments whose truth is known, to measure the methods on."""
