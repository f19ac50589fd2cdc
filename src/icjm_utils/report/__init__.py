"""How does a notebook run its replicates, and show and keep its results?"""

from icjm_utils.lazy import lazily

__getattr__ = lazily(
    __name__, {"display": ["plain", "say", "show", "show_versions"], "workspace": ["Workspace"]}
)
