"""Whatever reads or makes a zfit object. Only this folder, `pdf` and `loss` load TensorFlow."""

# Before TensorFlow, since only then can zfit silence its start-up log.
import zfit  # noqa: F401
