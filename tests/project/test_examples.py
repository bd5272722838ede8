"""The files in examples/, as their users run them."""

import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.filterwarnings("default")  # NeMoS and its solvers have warnings of their own.
@pytest.mark.release
def test_nemos_reaches_the_loss_of_its_default_solver(float64):
    nemos = pytest.importorskip("nemos", reason="needs the dev extra")
    import examples.nemos_adapter  # noqa: F401

    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 60)) + rng.normal(size=(20_000, 1))
    counts = rng.poisson(np.exp(X[:, :12] @ rng.normal(0, 0.1, 12) - 1))
    groups = nemos.regularizer.GroupLasso(mask=np.kron(np.eye(10), np.ones(6)))

    for regularizer in (nemos.regularizer.Ridge(), nemos.regularizer.Lasso(), groups):
        losses = []
        for solver, options in ((None, {}), ("Harmonic", {"tol": 1e-8})):
            model = nemos.glm.GLM(
                regularizer=regularizer,
                regularizer_strength=0.003,
                solver_name=solver,
                solver_kwargs=options,
            )
            model.fit(X, counts)

            w = model.coef_
            penalty = {
                "Ridge": w @ w / 2,
                "Lasso": abs(w).sum(),
                "GroupLasso": np.sqrt(6) * np.linalg.norm(w.reshape(10, 6), axis=1).sum(),
            }[type(regularizer).__name__]
            rates = model.predict(X)
            losses.append(np.mean(rates - counts * np.log(rates)) + 0.003 * penalty)
        assert losses[1] <= losses[0] + 1e-12

    params, state = model.update((model.coef_, model.intercept_), model.solver_state_, X, counts)
    assert state.converged
    assert np.array_equal(params[0], w)
