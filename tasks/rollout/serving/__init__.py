"""What units get: the plan in force, `cspi assign` and the registered model."""
