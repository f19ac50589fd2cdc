"""Reading settings as plain data, and writing files so that none is ever left half written."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from icjm_utils.errors import InputError, quoted, warn

if TYPE_CHECKING:  # what runs a notebook needs no pandas itself
    import pandas as pd

RESOURCES = Path(__file__).parent / "resources"
MAX_SETTINGS_BYTES = 100_000

type PathLike = str | os.PathLike[str]


def listed(folder: Path) -> list[Path]:
    """A folder's files, without what JupyterLab, Office and the system leave beside them."""
    try:
        return [
            path
            for path in sorted(folder.iterdir())
            if path.is_file() and not path.name.startswith(("~$", "."))
        ]
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}). Check its permissions.") from None


def require_readable(path: Path) -> None:
    """So that a file which may not be read is not called damaged."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read ({error.strerror}). Check its permissions.") from None


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path} cannot be written ({reason}). Choose another place.") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path beside `path` that takes its place only if the block succeeds."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_together(folder: Path, texts: Mapping[str, str | None]) -> None:
    """Replace all these files of a folder, or none. A file whose text is None is removed."""
    stage = folder / f".{uuid.uuid4().hex}.partial"
    # Every old file leaves before a new one comes, so that even a crash cannot leave a mix of the two.
    moves = [(folder / name, stage / f"old {name}") for name in texts if (folder / name).is_file()]
    with ExitStack() as undo:
        undo.callback(_remove_if_empty, stage)
        for name, text in texts.items():
            if text is not None:
                write_text(stage / name, text)
                undo.callback((stage / name).unlink, missing_ok=True)
                moves.append((stage / name, folder / name))
        for source, target in moves:
            source.replace(target)
            undo.callback(target.rename, source)
        undo.pop_all()
    shutil.rmtree(stage)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _shield(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and re.match(r"'*[=+\-@]", value) else value


def unshield(text: str) -> str:
    """Undo the apostrophe that `write_csv` puts before text a spreadsheet would run as a formula."""
    return text[1:] if text.startswith("'") and re.match(r"'+[=+\-@]", text) else text


def csv_text(table: "pd.DataFrame", float_format: str | None = None) -> str:
    table = table.apply(lambda column: column.map(_shield) if column.dtype.kind == "O" else column)
    return table.rename(columns=_shield).to_csv(index=False, float_format=float_format, lineterminator="\n")


def write_csv(path: PathLike, table: "pd.DataFrame", float_format: str | None = None) -> None:
    write_text(path, csv_text(table, float_format))


def decode(content: bytes, source: str, notes: list[str], encoding: str | None = None) -> str:
    """Text from bytes: by its byte-order mark, else as UTF-8, else as Windows-1252 with a note."""
    if encoding:
        candidates = [encoding]
    elif content.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        candidates = ["utf-32"]
    elif content.startswith((b"\xff\xfe", b"\xfe\xff")):
        candidates = ["utf-16"]
    elif content[:200].count(0) > len(content[:200]) / 4:
        candidates = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    else:
        candidates = ["utf-8", "cp1252"]
    remedy = "Save it as UTF-8"
    if not source.lower().endswith((".yml", ".yaml")):
        remedy += (
            ", or set `encoding`: cp1252 if Western, cp1251 if Cyrillic, gbk if Chinese, cp949 if Korean"
        )
    remedy += "."
    for candidate in candidates:
        try:
            text = content.decode(candidate).lstrip("\ufeff")
        except (UnicodeError, LookupError):
            continue
        if candidate != candidates[0]:
            notes.append(f"{source} is not UTF-8, and was read as Windows-1252, which is a guess. {remedy}")
        return text
    raise InputError(f"{source} is not text in {' or '.join(candidates)}. {remedy}")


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
    try:
        if path.stat().st_size > MAX_SETTINGS_BYTES:
            raise InputError(
                f"{path.name} is over the limit of {MAX_SETTINGS_BYTES:,} bytes. Check the path."
            )
        notes: list[str] = []
        content = yaml.load(decode(path.read_bytes(), path.name, notes), _PlainLoader)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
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
