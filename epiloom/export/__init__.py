"""What `emit` and `check` print."""
