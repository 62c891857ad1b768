"""A checked model to a program: statements over arrays, which every engine is built from."""
