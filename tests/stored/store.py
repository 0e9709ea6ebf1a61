"""Store one release's fixtures. Run it once, with that release installed.

    python tests/stored/store.py [FOLDER MODEL ...]

It writes the folder ``tests/stored/<version>/`` or, for a format between releases, the named models
in another. A folder must never be regenerated. Each model is a gzipped pickle,
and ``results.json`` holds what the models gave.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from stored_models import MODELS, results, run_small_study

import cqrkit as ck

if __name__ == "__main__":
    warnings.simplefilter("ignore", ck.CqrkitWarning)
    label, *names = sys.argv[1:] or [ck.__version__, *MODELS]
    folder = Path(__file__).parent / label
    folder.mkdir()
    record = {}
    for name in names:
        model = MODELS[name]()
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(model), mtime=0))
        record[name] = results(model)
    record["study"] = run_small_study(folder / "study.jsonl", 3).estimates.to_numpy().tolist()
    (folder / "results.json").write_text(json.dumps(record) + "\n")
