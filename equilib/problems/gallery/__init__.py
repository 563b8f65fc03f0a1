"""Ready-made problems, for examples, tests and benchmarks."""
