"""`KrigingBlend`."""
