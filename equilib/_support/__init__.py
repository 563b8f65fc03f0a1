"""What every layer stands on: arrays, kernels, threads, pivoting and the disk."""
