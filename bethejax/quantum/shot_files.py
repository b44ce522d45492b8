"""Read detection events in any of Stim's formats."""

import tempfile
from pathlib import Path

import numpy as np

from bethejax.errors import FormatError, need
from bethejax.files import disk

_BINARY = "b8", "r8", "ptb64"
_BINARY_HINT = "Stim's binary formats need a name that ends in .b8, .r8 or .ptb64"


class ShotFile:
    """A file of shots. Its extension names the format, and any other text is `dets` or `01`."""

    def __init__(self, path: Path, num_detectors: int, num_observables: int) -> None:
        self.path, self.sizes = path, (num_detectors, num_observables)
        self.kind = disk.extension(path)
        self.data = disk.read_bytes(path, self.kind not in _BINARY or path.suffix.lower() == ".gz")
        if not self.data:
            raise FormatError(path, "the file holds no shots")
        if self.kind not in _BINARY:
            self.lines = [line.strip() for line in disk.text_lines(path, self.data, _BINARY_HINT)]
            if self.kind != "hits":  # in which an empty line is a shot
                is_named = any(line.startswith("shot") for line in self.lines)
                self.kind = "dets" if is_named else "01"

    def read(self, is_appended: bool) -> np.ndarray:
        """Booleans with a row for each shot: the detectors, then the observables if appended."""
        size = sum(self.sizes) if is_appended else self.sizes[0]
        what = f"{self.sizes[0]} detectors" + f" and {self.sizes[1]} observables" * is_appended
        hint = "Does the file come from another circuit?"
        hint += " If it holds the observables too, give --appended-observables" * (not is_appended)
        if self.kind == "01":
            return self._digits(size, f"for {what}. {hint}")
        if self.kind == "b8":
            return self._packed(size, f"{what}. {hint}")
        try:
            return self._by_stim(is_appended or self.kind == "dets")[:, :size]
        except (ValueError, IndexError, RuntimeError) as error:
            cause = str(error).split("\n")[0].rstrip(".")
            cause = f"not Stim's {self.kind} format for {what}: {cause}. {hint}"
            raise FormatError(self.path, cause) from None

    # We read the two plain formats ourselves, to name a bad line and to check the padding.

    def _digits(self, size: int, advice: str) -> np.ndarray:
        rows = [(number, row) for number, row in enumerate(self.lines, 1) if row]
        for number, row in rows:
            if row.strip("01"):
                cause = "Stim's 01 format has only 0 and 1 in a line; its hits need a name in .hits"
                raise FormatError(self.path, cause, number)
            if len(row) != size:
                raise FormatError(self.path, f"{len(row)} bits, {advice}", number)
        joined = "".join(row for _, row in rows).encode()
        return (np.frombuffer(joined, np.uint8) == ord("1")).reshape(-1, size)

    def _packed(self, size: int, advice: str) -> np.ndarray:
        values, width = np.frombuffer(self.data, np.uint8), -(-size // 8)
        if len(values) % width:
            raise FormatError(self.path, f"{len(values):,} bytes are no whole shots of {advice}")
        bits = np.unpackbits(values.reshape(-1, width), 1, None, "little").view(bool)
        if bits[:, size:].any():
            raise FormatError(self.path, f"bits are set past the model's {advice}")
        return bits[:, :size]

    def _by_stim(self, has_observables: bool) -> np.ndarray:
        data = self.data
        if self.kind not in _BINARY:
            lines = self.lines if self.lines[-1] else self.lines[:-1]
            data = "".join(f"{x}\n" for x in lines if x or self.kind == "hits").encode()
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder, "shots")).write_bytes(data)
            return need("stim", "quantum").read_shot_data_file(
                path=plain,
                format=self.kind,
                num_detectors=self.sizes[0],
                num_observables=self.sizes[1] * has_observables,
            )
