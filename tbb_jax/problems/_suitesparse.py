"""Matrices of the SuiteSparse collection by name, from a folder or downloaded."""

import os
from pathlib import Path

import numpy as np

from tbb_jax import _checks as checks
from tbb_jax._files.reading import read_matrix
from tbb_jax.problems._quadratic import from_matrix
from tbb_jax.problems._types import Quadratic

_NAMES_BY_GROUP = {
    "Boeing": "bcsstk34 crystm01 msc00726 msc01440 msc04515",
    "Cylshell": "s1rmq4m1",
    "HB": """
        1138_bus 494_bus 662_bus 685_bus bcsstk03 bcsstk04 bcsstk05 bcsstk06 bcsstk07 bcsstk08
        bcsstk09 bcsstk10 bcsstk21 bcsstk22 bcsstk27 bcsstm05 bcsstm06 bcsstm07 bcsstm08 bcsstm09
        bcsstm11 bcsstm12 bcsstm19 bcsstm20 bcsstm21 bcsstm22 bcsstm26 gr_30_30 lund_a lund_b
        nos1 nos3 nos4 nos5 nos6
    """,
    "JGD_Trefethen": """
        Trefethen_150 Trefethen_200b Trefethen_300 Trefethen_500 Trefethen_700 Trefethen_2000
    """,
    "MathWorks": "Muu",
    "Nasa": "nasa1824 nasa2146 nasa2910",
    "Norris": "fv1 fv2 fv3",
    "Pothen": "mesh2e1 mesh2em5 mesh3e1 mesh3em5",
    "TKK": "plbuckle",
}
_GROUPS = {name: group for group, names in _NAMES_BY_GROUP.items() for name in names.split()}

# Positive definite, with 100 ≤ n ≤ 10⁴ and condition number at most 10⁸, as in the paper.
SUITESPARSE: tuple[str, ...] = tuple(sorted(_GROUPS, key=str.lower))


def suitesparse(
    name: str,
    folder: str | os.PathLike[str] | None = None,
    *,
    base_url: str = "https://sparse.tamu.edu/MM",
) -> Quadratic:
    """A matrix of `SUITESPARSE`, set up by `from_matrix`. As in the paper, `nos4` is scaled.

    Args:
        name: The matrix.
        folder: Holds NAME.mtx, NAME.mtx.gz, NAME.tar.gz or NAME/NAME.mtx. Without it the archive is
            downloaded once, to the user's cache or to the folder in `TBB_JAX_CACHE`. That needs
            the `download` extra.
        base_url: The collection or a mirror of it, which serves GROUP/NAME.tar.gz.

    >>> import tempfile, scipy.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.mmwrite(f"{folder}/nos1.mtx", np.eye(2))  # A stand-in for the real file.
    ...     suitesparse("nos1", folder)
    Quadratic(name='nos1', options={'initial_stepsize': 1.0})
    """
    group = _GROUPS[checks.choice("matrix", name, SUITESPARSE)]
    url = f"{base_url.rstrip('/')}/{group}/{name}.tar.gz"
    path = _download(name, url) if folder is None else _find(name, Path(folder).expanduser(), url)
    problem = from_matrix(read_matrix(path), name)
    if name == "nos4":
        first_norm = np.linalg.norm(problem.A @ problem.x0 - problem.b)
        return from_matrix(problem.A / first_norm, name)
    return problem


def _find(name: str, folder: Path, url: str) -> Path:
    for file in (f"{name}.mtx", f"{name}.mtx.gz", f"{name}.tar.gz", f"{name}/{name}.mtx"):
        if (folder / file).is_file():
            return folder / file
    raise FileNotFoundError(f"{name} is not in {folder}; download {url} and put it there")


def _download(name: str, url: str) -> Path:
    try:
        import pooch
    except ImportError as error:
        raise ImportError(
            f"fetching {name} needs pooch, from the 'download' extra; "
            f"or download {url} and give its folder"
        ) from error

    cache = Path(os.environ.get("TBB_JAX_CACHE") or pooch.os_cache("tbb_jax")).expanduser()
    path = cache / f"{name}.tar.gz"
    if path.is_file():
        return path

    def fetch_and_check(url: str, output_file: str, _: object) -> None:
        pooch.HTTPDownloader(timeout=30)(url, output_file, None)
        # The collection publishes no hashes. A file that cannot be read must not enter the cache.
        read_matrix(output_file)

    try:
        pooch.retrieve(url, None, fname=path.name, path=cache, downloader=fetch_and_check)
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not fetch {name}; download {url} and save it as {path} ({error})"
        ) from error
    return path
