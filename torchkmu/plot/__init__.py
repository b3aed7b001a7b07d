"""Pictures of a Result. Each draws on `ax`, or on a new figure, and returns the axes."""

from importlib.util import find_spec as _find_spec

if not _find_spec("matplotlib"):
    raise ImportError("torchkmu.plot needs matplotlib: pip install matplotlib")

from torchkmu.plot._charts import history, utility
from torchkmu.plot._maps import clusters, jumps

__all__ = ["clusters", "history", "jumps", "utility"]
