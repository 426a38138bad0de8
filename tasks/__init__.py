"""The steps as thin Prefect tasks, and everything that touches the world."""
