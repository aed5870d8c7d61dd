"""Each module runs in a process of its own: `python -m MODULE DIRECTORY` prints its figures."""
