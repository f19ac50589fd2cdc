"""Reading settings as plain data, and writing files so that none is ever left half written."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from charset_normalizer import from_bytes

from icjm_utils.errors import FileError, InputError, quoted, warn

if TYPE_CHECKING:  # what runs a notebook needs no pandas itself
    import pandas as pd

RESOURCES = Path(__file__).parent / "resources"
MAX_SETTINGS_BYTES = 100_000
ENCODINGS = ["ascii", "utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]

type PathLike = str | os.PathLike[str]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fault = f"it cannot be read ({error.strerror})"
        raise FileError(path.name or str(path), fault, "Check its path and its permissions.") from None


def listed(folder: Path) -> list[Path]:
    """A folder's files, without what JupyterLab, Office and the system leave beside them."""
    with reading(folder):
        paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(("~$", "."))]
        return [path for path in paths if path.is_file()]


def require_readable(path: Path) -> None:
    """So that a file which may not be read is not called damaged."""
    with reading(path):
        path.open("rb").close()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} cannot be written ({reason}). Choose another place.") from error


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")


@contextmanager
def _staged(path: Path, content: str | bytes) -> Iterator[Path]:
    """The content on disk beside `path`, with the mode of any file that is there. It is gone afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = _beside(path)
    try:
        temporary.touch()
        if path.is_file():
            shutil.copymode(path, temporary)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    """It replaces `path`, or the file that it links to, only once it is whole."""
    path = Path(path).expanduser().resolve()
    with _staged(path, content) as temporary:
        temporary.replace(path)


def write_together(folder: Path, texts: Mapping[str, str | None]) -> None:
    """Replace all these files of a folder, or none. A file whose text is None is removed."""
    leaving, coming = [], []
    with ExitStack() as staged, ExitStack() as undo:
        for name, text in texts.items():
            path = folder / name if text is None else (folder / name).resolve()
            if path.is_file():
                leaving.append((path, _beside(path)))
            if text is not None:
                coming.append((staged.enter_context(_staged(path, text)), path))
        # Every old file leaves before a new one comes, so that even a crash cannot leave a mix of the two.
        for source, target in leaving + coming:
            source.replace(target)
            undo.callback(target.rename, source)
        undo.pop_all()
    for _, old in leaving:
        old.unlink()


def _shield(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and re.match(r"'*[=+\-@]", value) else value


def unshield(text: str) -> str:
    """Undo the apostrophe that `csv_text` puts before text a spreadsheet would run as a formula."""
    return text[1:] if text.startswith("'") and re.match(r"'+[=+\-@]", text) else text


def csv_text(table: "pd.DataFrame", float_format: str | None = None) -> str:
    table = table.apply(lambda column: column.map(_shield) if column.dtype.kind == "O" else column)
    return table.rename(columns=_shield).to_csv(index=False, float_format=float_format, lineterminator="\n")


def read_text(path: Path, notes: list[str], encoding: str | None = None) -> str:
    """In this encoding, or else in whichever of `ENCODINGS` charset_normalizer finds."""
    allowed = [encoding] if encoding else ENCODINGS
    matches = from_bytes(path.read_bytes(), threshold=9, cp_isolation=allowed, preemptive_behaviour=False)
    # Its own order serves, but that almost any bytes pass for one line of UTF-16, and for Windows-1252.
    found = min(
        matches,
        key=lambda text: (not re.search("[\r\n:]", str(text)), text.encoding == "cp1252"),
        default=None,
    )
    remedy = "Save it as UTF-8 or, for a table, set `encoding`: cp1251 if Cyrillic, gbk if Chinese."
    if found is None:
        raise FileError(path.name, f"it is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}", remedy)
    if found.encoding == "cp1252" and not encoding:
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252, which is a guess. {remedy}")
    return str(found).lstrip("\ufeff")


class _PlainLoader(yaml.BaseLoader):
    """Builds only text, lists and mappings, so that `no` and `007` stay as typed and nothing is run."""

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if not re.fullmatch(r"tag:yaml.org,2002:(str|seq|map)", node.tag):
            raise yaml.MarkedYAMLError(problem="tags are not allowed", problem_mark=node.start_mark)
        if isinstance(node, yaml.ScalarNode) and node.style is None and node.value in ("", "~", "null"):
            return None
        return super().construct_object(node, deep)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    problem = f"{quoted(key.value)} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    require_readable(path)
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise InputError(f"{path.name} is over the limit of {MAX_SETTINGS_BYTES:,} bytes. Check the path.")
    notes: list[str] = []
    try:
        content = yaml.load(read_text(path, notes), _PlainLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path.name}{line}: {error.problem}. Write it as plain YAML.") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path.name} is not YAML. Write it as `key: value` lines.") from None
    for note in notes:
        warn(note)
    if not isinstance(content, dict | None):
        raise InputError(f"{path.name} holds no keys. Write it as `key: value` lines.")
    return content or {}
