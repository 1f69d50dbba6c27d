"""A closure and particles in, their losses out."""
