"""Read a user's received frames."""

import numpy as np

from bethejax.errors import FormatError
from bethejax.files import disk, tables
from bethejax.files.disk import PathLike


def load_frames(path: PathLike, lengths: set[int]) -> np.ndarray:
    """An array (frames, length) from .npy or text: a frame in each row, or all in one column."""
    data = disk.read_bytes(path)
    lines = []
    if data.startswith(disk.NPY_MAGIC):
        values = disk.read_npy(path, data)
        if values.dtype.kind not in "iuf" or values.size == 0:
            raise FormatError(path, f"expected real numbers, found {values.size} of {values.dtype}")
        values = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1).astype(float)
    else:
        lines = tables.drop_titles(tables.split_lines(disk.text_lines(path, data)), is_table=True)
        values = tables.table(path, lines)
        # A data frame's default header numbers the columns.
        counting = np.arange(values.shape[1])
        if (
            len(values) > 1
            and len(counting) > 2
            and (values[0] - counting).tolist()
            in (
                [0] * len(counting),
                [1] * len(counting),
            )
        ):
            lines, values = lines[1:], values[1:]
    for row, column in np.argwhere(np.isnan(values))[:1]:
        if lines:
            raise FormatError(path, f"entry {column + 1} is NaN", lines[row].number)
        raise FormatError(path, f"the entry at ({row}, {column}) is NaN")

    height, width = values.shape
    if width in lengths:
        return values
    if width == 1 and len(fitting := [size for size in lengths if height % size == 0]) == 1:
        return values.reshape(-1, fitting[0])
    if width == 1 and height in lengths:
        return values.T
    hints = []
    if height in lengths:
        hints.append("if each frame is a column, transpose the file")
    if width - 1 in lengths:
        hints.append("if the first column numbers the frames, remove it")
    if lines and (values == values.round()).all():
        hints.append("if the commas are decimal commas, separate with semicolons or use points")
    wanted = " or ".join(map(str, sorted(lengths)))
    cause = f"found {height} rows of {width} values, but a frame of this code has {wanted}"
    raise FormatError(path, "; ".join([cause, *hints]), lines[0].number if lines else None)
