"""Entry: the public functions, their checks, and the result that they return."""
