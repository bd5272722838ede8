import http.server
import socket
import threading

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tbb_jax import problems
from tests.files.test_read_matrix import MATRIX, TEXT, archive
from tests.helpers import reference


def test_the_collections_are_the_authors():
    assert set(problems.NONLINEAR) == {row["problem"] for row in reference("nonlinear_runs")}
    assert set(problems.SUITESPARSE) == {row["matrix"] for row in reference("quadratic_runs")}
    assert len(problems.PROFILED) == 21


@pytest.mark.parametrize("name", problems.NONLINEAR)
def test_functions_keep_their_dtype_at_the_least_size(dtype, strict, name):
    problem = problems.get(name, n=4)
    value, grad = jax.eval_shape(jax.value_and_grad(problem.fun), problem.x0)
    assert (value.shape, grad.shape, value.dtype) == ((), (4,), dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.NONLINEAR)
def test_work_and_memory_grow_linearly(name):
    def cost(n):
        problem = problems.get(name, n)
        compiled = jax.jit(jax.value_and_grad(problem.fun)).lower(problem.x0).compile()
        work, memory = compiled.cost_analysis(), compiled.memory_analysis()
        traffic = work["bytes accessed"] + work.get("flops", 0)
        return np.array([traffic, memory.temp_size_in_bytes + problem.x0.nbytes])

    assert np.all(cost(10**6) < 15 * cost(10**5))


def test_spectra(float64):
    first, second, third = (problems.qp(name).A.diagonal() for name in problems.QP)
    samples = np.random.default_rng(0).normal(size=(1000, 2000))
    wishart = np.linalg.eigvalsh(samples @ samples.T)
    assert_allclose(first, np.interp(wishart, wishart[[0, -1]], [1, 1000]), atol=20)
    assert_allclose(second[1:] / second[:-1], 1e4 ** (1 / 999))
    assert (np.sum(third < 201), np.sum(third > 800)) == (500, 500)
    assert problems.qp("qp2").solve().grad_norm <= 1e-6


def test_a_folder_serves_matrices_and_nos4_is_scaled(tmp_path):
    scipy.io.mmwrite(tmp_path / "nos4.mtx", np.array(MATRIX))
    problem = problems.suitesparse("nos4", tmp_path)
    assert_allclose(np.linalg.norm(problem.A @ problem.x0 - problem.b), 1)
    assert_allclose(problem.A @ np.ones(2), problem.b)


class Collection(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = archive({"nos1/nos1_b.mtx": b"", "nos1/nos1.mtx": TEXT.encode()})
        code, headers, body = {
            "/HB/nos1.tar.gz": (302, {"Location": "/moved"}, b""),
            "/moved": (200, {}, body),
            "/HB/nos3.tar.gz": (200, {"Content-Length": len(body)}, body[:50]),
            "/HB/nos5.tar.gz": (200, {}, body[:-3]),
            "/HB/lund_a.tar.gz": (200, {}, b"<html>Please log in</html>"),
        }.get(self.path, (404, {}, b""))
        self.send_response(code)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TBB_JAX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), Collection) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_download_follows_redirects_and_is_cached(server, cache):
    for _ in range(2):
        assert_array_equal(problems.suitesparse("nos1", base_url=server.url).A.toarray(), MATRIX)
    assert server.requests == ["/HB/nos1.tar.gz", "/moved"]
    assert [path.name for path in cache.iterdir()] == ["nos1.tar.gz"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nos6", "404"),
        ("nos3", "Incomplete"),
        ("nos5", "truncated"),
        ("lund_a", "no Matrix Market"),
    ],
)
def test_a_bad_download_is_explained_and_not_cached(server, cache, name, cause):
    with pytest.raises(OSError, match=f"download {server.url}/HB/{name}.tar.gz.*{cause}"):
        problems.suitesparse(name, base_url=server.url)
    assert not list(cache.iterdir())


def test_with_no_network_it_says_what_to_put_where(cache):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(OSError, match=f"download {url}/HB/nos1.tar.gz") as error:
            problems.suitesparse("nos1", base_url=url)
    assert f"save it as {cache / 'nos1.tar.gz'}" in str(error.value)
