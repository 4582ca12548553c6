import importlib.util

# From Python 3.13 on, a plain install has no particles.
collect_ignore_glob = [] if importlib.util.find_spec("particles") else ["*"]
