"""Counter-based random numbers, and exact samplers that work on whole arrays."""
