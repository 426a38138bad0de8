"""What is settled before any outcome is read: the question, the overlap and the split."""
