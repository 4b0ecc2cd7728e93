"""The model as pure TensorFlow in float64. Nothing here knows zfit."""
