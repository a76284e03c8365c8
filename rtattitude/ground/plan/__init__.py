"""`rtattitude plan`: from a config and targets to tables, charts and loads."""
