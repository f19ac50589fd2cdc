"""For `make lab`: a report's notebooks open read-only, so that autosave cannot rewrite them."""

from jupyter_server.services.contents.largefilemanager import AsyncLargeFileManager


class Contents(AsyncLargeFileManager):
    def is_writable(self, path):
        return not path.strip("/").startswith("reports/") and super().is_writable(path)


get_config().ServerApp.contents_manager_class = Contents  # noqa: F821 (Jupyter provides it)
