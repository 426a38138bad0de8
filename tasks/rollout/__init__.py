"""A policy over time: its journal, its error budget, the gate, the ramp and what is served."""
