"""What every pass shares: source positions, diagnostics, limits and dimensions."""
