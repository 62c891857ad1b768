"""One module for each command, or for a few that belong together. Every module here is imported at start-up."""
