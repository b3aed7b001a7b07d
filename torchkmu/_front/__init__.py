"""Front ends: everything that is built on `fit` and `Result` alone."""
