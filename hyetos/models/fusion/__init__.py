"""`RobustFusion`."""
