"""The programs that `benchmarks.speed.peers` starts and times. None is a benchmark itself."""
