"""Life inside one process: forks, background threads and waits."""
