"""Reading a file of 100,000 rows, as ``cqrkit fit`` does."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, peak_gigabytes, row

NAMES = ["y", *(f"x{j}" for j in range(9)), "site", "day"]


def files():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(100_000, 10)).round(7), columns=NAMES[:10])
    frame["site"] = rng.choice(["north", "south", "west"], len(frame))
    frame["day"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(frame.index // 20, "D")
    writers = {
        "plain.csv": frame.to_csv,
        "german.csv": lambda path: frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y"),
        "workbook.xlsx": frame.to_excel,
    }
    row("file", "size (MB)", "CPU time (s)", "memory (MB)", head=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, write in writers.items():
            write(path := Path(folder, name))
            row(
                name, path.stat().st_size / 1e6, *in_new_process("files", f"measure({str(path)!r})")
            )


def measure(path):
    from cqrkit.io._reader import TableFile

    before, started = peak_gigabytes(), time.process_time()
    TableFile(path, NAMES).read(NAMES)
    return time.process_time() - started, 1000 * (peak_gigabytes() - before)
