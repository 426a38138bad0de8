"""The record of a review: built in a local folder, then copied to MLflow."""
