"""What lies under a cache's name: its files, and the region that they hold."""
