"""A factor graph in the calls that every model has: conditioning, the estimators, results and commands."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit import assert_follows, joint_weights, random_factors

import rrjax
from rrjax import FactorGraph, InputError, condition, exact_log_partition, exact_marginals
from rrjax.cli import main

KEY = jax.random.key(0)
STATES = [2, 4, 3, 1, 2, 3]
SCOPES = [(1, 0, 2), (2,), (), (4, 1), (1, 4), (5, 4, 3, 2), (0, 5)]
FACTORS = [*random_factors(STATES, SCOPES, seed=4), ((0, 4), np.array([[1, 2.0], [3, 0]]))]
MODEL, WEIGHTS = FactorGraph(STATES, FACTORS), joint_weights(STATES, FACTORS)


def given(evidence):
    return joint_weights(STATES, [*FACTORS, *(([v], np.eye(STATES[v])[s]) for v, s in evidence.items())])


def marginals_of(weights):
    sums = [np.einsum(weights, range(weights.ndim), [v]) for v in range(weights.ndim)]
    return np.array([np.pad(row, (0, 4 - len(row))) for row in sums]) / weights.sum()


def uai_file(folder):
    lines = [["MARKOV"], [len(STATES)], STATES, [len(FACTORS)], *([len(s), *s] for s, _ in FACTORS)]
    lines += [[np.size(table), *np.ravel(table)] for _, table in FACTORS]
    (folder / "m.uai").write_text("\n".join(" ".join(map(str, line)) for line in lines))
    (folder / "m.evid").write_text("1 1 2")
    return ["--uai", str(folder / "m.uai"), "--evidence", str(folder / "m.evid")]


@pytest.mark.slow
def test_fixed_variables_leave_their_factors():
    model, weights = condition(condition(MODEL, {1: 3}), {0: 1}), given({1: 3, 0: 1})
    assert model.reduced().size == 4
    rows = np.array([[1, 3, 0, 0, 0, 1], [1, 3, 3, 0, 0, 1], [0, 3, 0, 0, 0, 1]])
    np.testing.assert_allclose(
        np.exp(jax.jit(model.log_weight)(rows)), [weights[tuple(rows[0])], 0, 0], rtol=1e-5
    )
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), atol=1e-5)
    np.testing.assert_allclose(exact_marginals(model), marginals_of(weights), atol=2e-6)
    assert_follows(rrjax.sample(KEY, model, 20_000, method="elimination").values, weights)


@pytest.mark.parametrize("method", ["elimination", pytest.param("edge", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_each_row_has_its_own_mask_and_impossible_evidence_spoils_only_that(method):
    cases = [{}, {1: 2, 5: 0}, {0: 1}, dict(enumerate([0, 1, 2, 0, 1, 1])), {0: 1, 4: 1}, {0: 3}]
    evidence = np.array([[case.get(v, np.nan) for v in range(6)] for case in cases])

    @jax.jit
    @jax.vmap
    def fill(key, row):
        model = condition(MODEL, row, where=~jnp.isnan(row))
        return exact_log_partition(model), rrjax.sample(key, model, 20_000, method=method)

    log_z, draws = fill(jax.random.split(KEY, len(cases)), evidence)
    np.testing.assert_allclose(np.exp(log_z), [*(given(case).sum() for case in cases[:4]), 0, 0], rtol=1e-5)
    assert draws.done[:4].all()
    assert not draws.done[4:].any()
    for case, values in zip(cases[:3], draws.values, strict=False):
        assert_follows(values, given(case))
    assert (draws.values[3] == evidence[3].astype(np.int8)[None]).all()


def test_impossible_evidence_is_named():
    with pytest.raises(InputError, match="impossible: factor 7 gives it weight zero"):
        condition(MODEL, {0: 1, 4: 1})
    with pytest.raises(InputError, match="node 0 cannot have the value 3; use 0 to 1"):
        condition(MODEL, {0: 3})
    parity = np.indices((2, 2, 2)).sum(axis=0) % 2
    chain = FactorGraph([2] * 4, [((0, 1, 2), parity), ((2, 3), np.eye(2)), ((3, 1), np.eye(2))])
    with pytest.raises(InputError, match=r"it leaves node [23] no possible value"):
        condition(chain, {0: 0, 1: 0})


@pytest.mark.slow
def test_every_variable_may_be_fixed():
    x = [0, 1, 2, 0, 1, 1]
    model = condition(MODEL, dict(enumerate(x)))
    np.testing.assert_allclose(exact_log_partition(model), np.log(WEIGHTS[tuple(x)]), atol=1e-5)
    np.testing.assert_allclose(rrjax.log_partition(KEY, model, 10).mean, np.log(WEIGHTS[tuple(x)]), atol=1e-5)
    np.testing.assert_array_equal(exact_marginals(model), np.eye(4)[x])
    assert rrjax.sample(KEY, model, 2).values.tolist() == [x, x]


@pytest.mark.slow
def test_there_may_be_no_factors():
    model = condition(FactorGraph([2, 3, 5], []), {0: 1})
    np.testing.assert_allclose(exact_log_partition(model), np.log(15), rtol=1e-6)
    found = rrjax.log_partition(KEY, model, 10, method="elimination")
    np.testing.assert_allclose(found.mean, np.log(15), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "auto"])
def test_the_plain_call_and_auto(method):
    assert rrjax.check_exactness(KEY, MODEL, 50_000, method=method)


@pytest.mark.slow
def test_estimates():
    found = rrjax.measure(KEY, MODEL, ["marginals", "energy"], 20_000, method="auto")
    law = WEIGHTS[WEIGHTS > 0] / WEIGHTS.sum()
    for name, exact in (
        ("marginals", marginals_of(WEIGHTS)),
        ("energy", -law @ np.log(WEIGHTS[WEIGHTS > 0]) / 6),
    ):
        assert np.all(np.abs(found[name].mean - exact) <= 4.5 * found[name].stderr + 1e-6)


@pytest.mark.parametrize("evidence", [{}, pytest.param({2: 1}, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_log_partition_from_samples(evidence):
    found = rrjax.log_partition(KEY, condition(MODEL, evidence), 4000, method="elimination")
    assert 0 < found.stderr < 0.05
    assert abs(found.mean - np.log(given(evidence).sum())) < 4 * found.stderr


@pytest.mark.slow
def test_gradients_in_a_table():
    def model(table):
        return condition(FactorGraph(STATES, [(SCOPES[0], table), *FACTORS[1:]]), {0: 0})

    table, weights = FACTORS[0][1], given({0: 0})
    shares = np.einsum(weights, range(6), list(SCOPES[0])) / weights.sum()
    exact = jax.grad(lambda t: exact_log_partition(model(t)))(table)
    np.testing.assert_allclose(exact * table, shares, atol=2e-6)
    sampled = jax.grad(lambda t: rrjax.log_partition(KEY, model(t), 20_000, method="elimination").mean)(table)
    assert np.all(np.abs(sampled * table - shares) <= 4.5 * np.sqrt(shares / 20_000) + 1e-6)


@pytest.mark.parametrize("suffix", ["npz", "csv", "zarr"])
def test_a_saved_result_gives_the_model_back(tmp_path, suffix):
    values = np.array([[0, 1, 2, 0, 1, 1]] * 3, np.int8)
    draws = rrjax.Samples(values, np.full(3, 6, np.int32), np.ones(3, bool))
    rrjax.save(tmp_path / f"r.{suffix}", draws, condition(MODEL, {1: 1}))
    result = rrjax.load(tmp_path / f"r.{suffix}")
    assert result.description["format_version"] == 2
    np.testing.assert_array_equal(result.values, values)
    for ours, theirs in zip(*(jax.tree.leaves(m) for m in (result.model.base, MODEL)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["factor-graph", pytest.param("spin-system", marks=pytest.mark.slow)])
def test_one_command_samples_a_file_with_evidence(tmp_path, capsys, kind):
    out = str(tmp_path / "r.zarr")
    flags = ["--num-samples", "20000", "--statistics", "energy,exact_marginals", "--method", "elimination"]
    assert not main(["sample", kind, *uai_file(tmp_path), *flags, "--out", out, "--json"])
    assert json.loads(capsys.readouterr().out)["model"] == "factor-graph"
    result, weights = rrjax.load(out), given({1: 2})
    assert_follows(result.values, weights)
    np.testing.assert_allclose(result.statistics["exact_marginals"].mean, marginals_of(weights), atol=2e-6)


def test_the_command_line_sets_the_memory_for_its_own_run(tmp_path, capsys):
    flags = ["--method", "elimination", "--elimination-memory", "0.1kB"]
    assert main(["sample", "factor-graph", *uai_file(tmp_path), *flags])
    assert "the limit is 100 B" in capsys.readouterr().err
    assert rrjax.guarantee(MODEL, "elimination")
    assert main(["sample", "factor-graph"])
    assert "needs a UAI file" in capsys.readouterr().err
