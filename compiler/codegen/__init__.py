"""From the kernel IR to Python source, or to a listing."""
