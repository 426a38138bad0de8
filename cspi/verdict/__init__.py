"""A choice as people get it: the `Decision`, and its grounds in sentences."""
