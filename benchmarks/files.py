"""Reading graph files: the rise in resident memory beside the file's size, each in a process of its own. One rank."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from common import arguments, header, peak_bytes, row

from petsc_mrec import gallery
from petsc_mrec.io.contents import Request
from petsc_mrec.io.formats import read


def written(folder: Path, matrix: sp.csr_matrix) -> dict[str, Path]:
    links = sp.csr_matrix(matrix < 0)
    ends = np.transpose(sp.triu(links).nonzero())
    names = {"edge list": "a.edges", "with weights": "w.edges", "with text labels": "t.edges", "METIS": "a.graph"}
    plain, weighted, labelled, metis = paths = [folder / name for name in names.values()]
    np.savetxt(plain, ends, "%d")
    np.savetxt(weighted, np.c_[ends, np.random.default_rng(0).random(len(ends))], ["%d", "%d", "%.6f"])
    np.savetxt(labelled, ends, "v%d")
    rows = (" ".join(map(str, neighbours + 1)) for neighbours in np.split(links.indices, links.indptr[1:-1]))
    metis.write_text(f"{links.shape[0]} {len(ends)}\n" + "\n".join(rows))
    return dict(zip(names, paths, strict=True))


def main() -> None:
    options = arguments(__doc__, "grid", "path")
    side = 100 if options.quick else 600
    alone = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMI"))}
    for number, name in enumerate(options.parts):
        with tempfile.TemporaryDirectory() as folder:
            paths = written(Path(folder), gallery.grid((side, side) if name == "grid" else (side**2,)))
            if not number:
                header("graph", *paths)
            commands = ([sys.executable, __file__, "--read", path] for path in paths.values())
            row(name, *(float(subprocess.check_output(command, env=alone).split()[0]) for command in commands))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        print(peak_bytes(lambda: read(sys.argv[2], Request())) / os.path.getsize(sys.argv[2]), flush=True)
    else:
        main()
