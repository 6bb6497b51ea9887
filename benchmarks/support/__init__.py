"""What the benchmarks share: data, peers, scores and timing."""
