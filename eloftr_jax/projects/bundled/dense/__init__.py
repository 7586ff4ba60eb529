"""Every cell's best match, through two small learned stages: consensus and polish."""
