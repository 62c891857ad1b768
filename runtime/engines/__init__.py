"""The loops that drive a model's generated kernels. They are compiled once, and serve every model."""
