"""What Make runs: executing a notebook, and building a report from the executed ones."""

import sys

# nbformat would import this checker of web addresses, which it never uses here, for two seconds a notebook.
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
