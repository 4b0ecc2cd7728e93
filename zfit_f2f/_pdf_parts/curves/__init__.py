"""Densities in TensorFlow, which our PDFs are made of."""
