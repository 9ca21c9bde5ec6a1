"""Each kind of file gives the chunks of the matrix that scipy or numpy reads from it."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from benchmarks.matrices.cases import low_rank
from consumers.core.config.stream import StreamConfig
from consumers.core.errors import InputError
from consumers.matrices.chunk import decode
from consumers.matrices.files import arrays, text
from consumers.matrices.format import MatrixChunks
from tests.support.tools import cli, replay

A = np.where(low_rank(23, 23) > 0, low_rank(23, 23, seed=1), 0)
A[3:15] = 0
WIDE = A[:20]
COORDINATE = "%%MatrixMarket matrix coordinate real general\n"


def chunks(path, progress=lambda _: None):
    for messages in MatrixChunks(StreamConfig(name="m")).read_file(path, progress):
        yield from (decode(messages.value(at)) for at in range(len(messages)))


def read(path):
    found = list(chunks(path))
    whole = np.zeros(found[0].header.shape)
    for chunk in found:
        i, j, values = chunk.triples()
        np.add.at(whole, (i, j), values)
    return whole


def market(matrix, **options):
    return lambda file: scipy.io.mmwrite(file, matrix, **options)


FILES = {
    "array.mtx": (WIDE, market(WIDE)),
    "coordinate.mtx": (WIDE, market(sparse.coo_array(WIDE))),
    "symmetric.mtx": (A + A.T, market(sparse.coo_array(A + A.T), symmetry="symmetric")),
    "packed.mtx": (A + A.T, market(A + A.T, symmetry="symmetric")),
    "skew.mtx": (A - A.T, market(A - A.T, symmetry="skew-symmetric")),
    "pattern.mtx.gz": (A != 0, market(sparse.coo_array(A), field="pattern")),
    "rows.npy": (WIDE, lambda file: np.save(file, WIDE)),
    "columns.npy.gz": (WIDE, lambda file: np.save(file, np.asfortranarray(WIDE, ">f8"))),
    "whole.npy": (A.astype(int), lambda file: np.save(file, A.astype(np.int16))),
    "dense.npz": (WIDE, lambda file: np.savez_compressed(file, a=WIDE, labels=np.arange(3))),
    "csr.npz": (WIDE, lambda file: sparse.save_npz(file, sparse.csr_array(WIDE))),
    "csc.npz": (WIDE, lambda file: sparse.save_npz(file, sparse.csc_matrix(WIDE))),
    "coo.npz": (WIDE, lambda file: sparse.save_npz(file, sparse.coo_array(WIDE))),
    "plain.csv": (WIDE, lambda file: np.savetxt(file, WIDE, delimiter=",", newline="\r\n")),
    "spaces.txt": (WIDE, lambda file: np.savetxt(file, WIDE)),
    "named.csv": ([[1, 2], [3, 4]], lambda file: file.write(b'\xef\xbb\xbfx,"y, z"\n1,"2"\n\n3,4')),
    "weights.txt": ([[0, 2.5], [1, 0]], lambda file: file.write(b"# graph\n0 1 2.5\n1\t0 1\n")),
    "commas.edges": ([[0, 1], [0, 0]], lambda file: file.write(b"from,to\n0,1\n")),
    "chunks.jsonl": ([[1, 2]], lambda f: f.write(b'{"matrix":"a","shape":[1,2],"rows":[[1,2]]}')),
}


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_files_are_read_as_written(name, small, tmp_path, monkeypatch):
    if small:
        monkeypatch.setattr(arrays, "CHUNK_CELLS", 7)
        monkeypatch.setattr(arrays, "CHUNK_ENTRIES", 5)
        monkeypatch.setattr(text, "_BATCH_BYTES", 100)
    (wanted, write), out, path = FILES[name], io.BytesIO(), tmp_path / name
    write(out)
    path.write_bytes(gzip.compress(out.getvalue()) if name.endswith(".gz") else out.getvalue())
    assert np.array_equal(read(path), wanted)
    counts = []
    list(chunks(path, counts.append))
    assert sum(counts) == pytest.approx(path.stat().st_size, abs=4)


def test_public_files(data):
    paths = list((data / "matrices").glob("*.mtx*"))
    assert len(paths) == 6
    for path in paths:
        assert np.array_equal(read(path), sparse.coo_array(scipy.io.mmread(path)).toarray())
    graph = read(data / "matrices/email-Eu-core.edges")
    assert (graph.shape, graph.sum(), graph.trace()) == ((1005, 1005), 25_571, 642)


def test_a_large_file_takes_little_memory(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((20, 500_000)))
    tracemalloc.start()
    try:
        assert sum(chunk.entries for chunk in chunks(tmp_path / "a.npy")) == 10**7
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def npy(array):
    out = io.BytesIO()
    np.save(out, array)
    return out.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mtx", "hello", 'line 1: expected %%MatrixMarket, got "hello"'),
        ("a.mtx", COORDINATE.replace("real", "complex"), 'got "complex"'),
        ("a.mtx", COORDINATE + "2 2 2\n%\n1 1 1\n1 x 1\n", "line 5: expected a row, a column and"),
        ("a.mtx", COORDINATE + "2 2 1\n3 1 1\n", "line 3: expected a cell from 1 1 to 2 2"),
        ("a.mtx", COORDINATE + "2 2 2\n1 1 1\n", "declares 2 entries and ends after 1"),
        ("a.mtx", COORDINATE + "2 2 1\n1 1 1\n2 2 1\n", "line 4: expected only 1 entries"),
        ("a.mtx", COORDINATE + "-2 2 0\n", "a matrix cannot be -2 × 2"),
        (
            "a.mtx",
            "%%MatrixMarket matrix array real general\n9999999999 9999999999\n1\n",
            "after 1",
        ),
        ("a.csv", "1,2\n3\n", 'line 2: expected 2 numbers, got "3"'),
        ("a.csv", "", "holds no numbers"),
        ("a.edges", "0 1\nann bob\n", "line 2: expected two node numbers"),
        ("a.npy", npy(np.eye(3))[:-9], "declares 9 values and ends after 7"),
        ("a.npy", npy(np.zeros(3)), r"has shape \(3,\)"),
        ("a.npy", npy(np.array([[None]])), "real numbers, not object"),
        ("a.npz", "PK", "not a zip file"),
    ],
)
def test_a_bad_file_names_the_cause_and_the_place(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        list(chunks(tmp_path / name))


def config(folder, monitor):
    path = folder / "config.toml"
    path.write_text(
        f'[[streams]]\nname = "m"\nformat = "matrix"\n[[monitors]]\nname = "it"\n{monitor}'
    )
    return path


def test_replay_writes_cur_and_refuses_an_absurd_size_alone(tmp_path):
    a = low_rank(60, 80, 3, noise=0)
    scipy.io.mmwrite(tmp_path / "good.mtx", a)
    (tmp_path / "huge.mtx").write_text(COORDINATE + "1000000000000 1000000000000 1\n1 1 1\n")
    settings = config(tmp_path, 'kind = "cur"\ncolumns = 10\nrows = 10')
    bad, good = replay(
        "-c", settings, "--out", tmp_path, tmp_path / "huge.mtx", tmp_path / "good.mtx"
    )
    assert (bad["matrix"], good["matrix"]) == ("huge", "good")
    assert bad["error"].startswith("a 1,000,000,000,000 × 1,000,000,000,000 matrix needs")
    saved = np.load(good["file"])
    assert np.allclose(saved["C"] @ saved["U"] @ saved["R"], a)


def test_replay_fits_a_pipe(tmp_path):
    settings = config(tmp_path, 'kind = "least_squares"\nepsilon = 0.1')
    done = cli("replay", "-c", settings, "-", input="x,y,z\n1,0,2\n0,1,3\n1,1,5\n")
    assert done.returncode == 0, done.stderr
    assert "coefficients 2, 3" in done.stdout
