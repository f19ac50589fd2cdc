"""How does a notebook run its replicates, and show and keep its results?"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"display": ["plain", "say", "show", "show_versions"], "workspace": ["Workspace"]}
)
