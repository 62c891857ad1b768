"""One module for each command. `epiloom.cli.main` imports all of them, so each defers its heavy imports."""
