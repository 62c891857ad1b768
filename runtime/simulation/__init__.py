"""From a request to arrays of results."""
