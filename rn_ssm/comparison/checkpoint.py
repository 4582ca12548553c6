"""A study's checkpoint: JSON lines, with the settings first and then a line for each replicate."""

import json
import os
from pathlib import Path
from typing import Any

from rn_ssm.comparison.trials import Trial
from rn_ssm.errors import InputError, listing
from rn_ssm.files import PathLike

FORMAT_VERSION = 1
_KIND = "rn_ssm study"


class Checkpoint:
    """Opens or starts the file. One that is refused is left as it is."""

    def __init__(self, path: PathLike, settings: dict[str, Any], seed: int, any_seed: bool) -> None:
        self._path = Path(path)
        self.seed = seed
        self.trials: dict[int, Trial] = {}
        self._methods = settings["methods"]
        try:
            content = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        if not content:
            first = {"kind": _KIND, "format_version": FORMAT_VERSION, "seed": seed}
            self._append(json.dumps(first | settings))
            return
        header, *lines = content.split(b"\n")
        self._check_header(header, settings if any_seed else settings | {"seed": seed})
        # Whatever follows the last newline was cut off as it was written.
        for number, line in enumerate(lines[:-1], 2):
            self._restore(line, number)
        if not lines:
            self._append("")
        elif lines[-1]:
            os.truncate(self._path, len(content) - len(lines[-1]))

    def add(self, replicate: int, trial: Trial) -> None:
        self._append(json.dumps({"replicate": replicate, **trial}))

    def _check_header(self, line: bytes, settings: dict[str, Any]) -> None:
        header = _parsed(line)
        version = header.get("format_version")
        self.seed = header.get("seed", 0)
        if header.get("kind") != _KIND or not isinstance(version, int):
            raise InputError(f"{self._path}, line 1: is not a study's checkpoint. Choose another.")
        if version > FORMAT_VERSION:
            raise InputError(f"{self._path}: has format {version}, which needs a newer rn_ssm.")
        if changed := [name for name, value in settings.items() if header.get(name) != value]:
            raise InputError(
                f"{self._path}: is the checkpoint of another study, which differs in its "
                f"{listing(changed)}. Restore those settings, or choose a new file."
            )

    def _restore(self, line: bytes, number: int) -> None:
        trial = _parsed(line)
        replicate = trial.pop("replicate", None)
        runs = trial.get("runs")
        is_whole = trial.keys() == {"reference", "runs", "yardstick"} and isinstance(runs, dict)
        if is_whole and isinstance(replicate, int) and list(runs or ()) == self._methods:
            self.trials[replicate] = trial
        elif line.strip():
            raise InputError(
                f"{self._path}, line {number}: is damaged. Delete that line, and its replicate "
                "will be run again."
            )

    def _append(self, line: str) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(f"{line}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}.") from None


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
