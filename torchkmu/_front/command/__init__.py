"""The command line. `main` and `options` load neither torch nor NumPy, so help is instant."""
