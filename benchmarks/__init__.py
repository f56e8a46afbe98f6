"""Speed and accuracy benchmarks. Run them with `make speed` and `make accuracy`."""
