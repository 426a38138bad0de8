"""Rules, the sets of them that a review chooses from, and how a rule is served."""
