"""What may change a policy: its error budget, the gate and people's actions."""
