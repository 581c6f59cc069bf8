"""gunicorn's settings for the demo. shmcache needs no hooks here, and no `preload_app`."""

wsgi_app = "app:application"
loglevel = "warning"
graceful_timeout = 5

# Recent releases would open a control socket in the home directory, where one of your own
# servers may have its own.
control_socket_disable = True
