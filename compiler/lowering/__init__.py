"""From the checked model to the kernel IR: arrays, and statements that loop over them."""
