"""What every layer shares: arrays, the interface of a forward map, threads and compilation."""
