"""Matrices, QUBOs and dimod's models, against dimod's own energies."""

import dimod
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
from kit import HOUSE, PER_EDGE, PER_NODE

import rrjax
from rrjax import InputError, Ising, Potts, RRJaxWarning

NAMES = ["f", "b", ("c", 1), "a", 7, "e"]
UPPER = np.zeros((6, 6))
UPPER[*np.sort(HOUSE.edges).T] = PER_EDGE
J = UPPER + UPPER.T
Q = UPPER - 0.3 * UPPER.T + np.diag(PER_NODE)
OF_J = dimod.BQM(-PER_NODE, -UPPER, 0, "SPIN")
OF_Q = dimod.BQM(Q, "BINARY")
LETTERS = dict(enumerate("uvwxyz"))


def frame(matrix):
    return pd.DataFrame(matrix, [*"uvwxyz"], [*"uvwxyz"]).iloc[:, ::-1]


def named(vartype):
    pairs = {(NAMES[u], NAMES[v]): w for (u, v), w in zip(HOUSE.edges, PER_EDGE, strict=True)}
    return dimod.BQM(dict(zip(NAMES, PER_NODE, strict=True)), pairs, 1.75, vartype)


FORMS = {
    "dense": lambda: (Ising.from_matrix(J, field=PER_NODE, beta=0.7), OF_J),
    "sparse": lambda: (Ising.from_matrix(scipy.sparse.coo_matrix(J), field=PER_NODE, beta=0.7), OF_J),
    "frame": lambda: (
        Ising.from_matrix(frame(J), field=pd.Series(PER_NODE, [*"uvwxyz"])[::-1], beta=0.7),
        OF_J.relabel_variables(LETTERS, inplace=False),
    ),
    "qubo": lambda: (Ising.from_qubo(Q, beta=0.7), OF_Q),
    "sparse qubo": lambda: (Ising.from_qubo(scipy.sparse.csc_array(Q), beta=0.7), OF_Q),
    "qubo frame": lambda: (
        Ising.from_qubo(frame(Q), beta=0.7),
        OF_Q.relabel_variables(LETTERS, inplace=False),
    ),
    "qubo dict": lambda: (Ising.from_qubo(OF_Q.to_qubo()[0], beta=0.7), OF_Q),
    "spin": lambda: (Ising.from_dimod(named("SPIN"), beta=0.7), named("SPIN")),
    "binary": lambda: (Ising.from_dimod(named("BINARY"), beta=0.7), named("BINARY")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow_after(3)
def test_weights_and_log_z_are_those_of_dimod(form):
    model, bqm = FORMS[form]()
    every = dimod.ExactSolver().sample(bqm)
    columns = [every.variables.index(label) for label in model.graph.labels]
    spins, logs = np.where(every.record.sample[:, columns] > 0, 1, -1), -0.7 * every.record.energy
    np.testing.assert_allclose(jax.jit(model.log_weight)(spins), logs, atol=1e-5)
    np.testing.assert_allclose(rrjax.exact_log_partition(model), scipy.special.logsumexp(logs), 1e-6)


def test_the_nodes_are_the_variables_in_their_order():
    assert list(Ising.from_dimod(named("SPIN")).graph.labels) == list(named("SPIN").variables)
    assert list(Ising.from_qubo({(9, 2): 1, (2, 2): -1}).graph.labels) == [2, 9]
    assert Ising.from_dimod(dimod.BQM({"a": 1}, {}, 0, "BINARY")).size == 1


def test_a_traced_matrix_has_gradients():
    spins = np.array([1, -1, -1, 1, 1, -1])
    bits = (spins + 1) // 2
    np.testing.assert_allclose(
        jax.jit(jax.grad(lambda Q: Ising.from_qubo(Q).log_weight(spins)))(Q), -np.outer(bits, bits), atol=1e-6
    )
    weight = jax.jit(lambda J: Ising.from_matrix(J).log_weight(spins))
    np.testing.assert_allclose(weight(J), spins @ UPPER @ spins, 1e-6)
    assert np.isnan(weight(UPPER))


def test_what_would_be_ignored_is_warned_of():
    with pytest.warns(RRJaxWarning, match="diagonal of J"):
        Ising.from_matrix(J + np.eye(6))
    weighted = rrjax.Graph.from_matrix(J)
    for build in lambda: Ising(weighted, beta=1), lambda: Potts(nx.from_numpy_array(J), num_colors=3, beta=1):
        with pytest.warns(RRJaxWarning, match="weights are not used") as caught:
            build()
        assert [warning.filename for warning in caught] == [__file__]
    assert Ising(weighted, beta=1, coupling=1.0).coupling == 1
    assert Ising(rrjax.Graph.from_matrix(1.0 * (J != 0)), beta=1).coupling == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ising.from_matrix(UPPER), r"symmetric, but its entry \(0, 1\).*add its transpose"),
        (lambda: Ising.from_matrix(scipy.sparse.csr_array(Q)), "symmetric"),
        (lambda: Ising.from_matrix(np.ones((2, 3))), "square"),
        (lambda: Ising.from_matrix(1j * scipy.sparse.csr_array(J)), "real"),
        (lambda: Ising.from_qubo(np.diag([1, np.nan])), "finite"),
        (lambda: Ising.from_qubo({0: 1}), "pair of variables"),
        (lambda: Ising.from_qubo(Q, temperature=2), "beta=1"),
        (lambda: Ising.from_dimod(Q), "from_qubo"),
    ],
)
def test_bad_forms_name_their_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
