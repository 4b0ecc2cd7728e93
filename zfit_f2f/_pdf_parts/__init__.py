"""What our PDFs and losses are built from: curves in TensorFlow, and the reading of zfit's arguments."""

# Before TensorFlow, since only then can zfit silence its start-up log.
import zfit  # noqa: F401
