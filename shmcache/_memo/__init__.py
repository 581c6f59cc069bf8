"""Loading through a cache, and the memoize decorator on top of that."""
