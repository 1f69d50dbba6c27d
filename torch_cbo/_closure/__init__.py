"""Particles in, losses out."""
