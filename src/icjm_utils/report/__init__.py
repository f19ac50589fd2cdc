"""How are notebooks and replicates run and published?"""

from icjm_utils.lazy import lazily

__getattr__ = lazily(
    __name__, {"display": ["plain", "say", "show", "show_versions"], "workspace": ["Workspace"]}
)
