"""The experiment, and how a user's columns, labels and spellings become its arrays."""
