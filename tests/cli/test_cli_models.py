"""Every way to give a model builds the library's model, and a result gives it back."""

import re
import shlex
import shutil

import jax
import numpy as np
import pytest
from cli_kit import COUNT, GRAPH, LABELS, PAIRS, ROOT, WEIGHTS, assert_rows, finish, write

import rrjax
from rrjax import graphs
from rrjax.cli import arguments
from rrjax.results import inputs
from rrjax.results.config import read_config
from rrjax.results.job import Job
from rrjax.results.kinds import KINDS
from rrjax.results.planning import job_of
from rrjax.results.problem import Problem

PER_NODE = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
BY_STATE = np.stack([PER_NODE, 1 - PER_NODE], axis=1)
BY_PAIR = np.arange(1.0, 33).reshape(8, 2, 2)
UAI = "MARKOV 3  2 2 2  3  1 0  2 0 1  2 1 2  2 0.2 0.8  4 1 2 3 4  4 2 1 1 2"


@pytest.fixture(autouse=True)
def files(shell):
    nodes, edges = list(enumerate(LABELS))[::-1], list(enumerate(PAIRS))[::-1]
    write("h.csv", "node,h\n" + "".join(f"{label},{PER_NODE[i]}\n" for i, label in nodes))
    write("two.csv", "node;x;y\n" + "".join(f"{s};{BY_STATE[i, 0]};{BY_STATE[i, 1]}\n" for i, s in nodes))
    write("j.csv", "from,to,j\n" + "".join(f"{LABELS[v]},{LABELS[u]},{e / 10}\n" for e, (u, v) in edges))
    write("pairs.txt", "".join(" ".join(map(str, table.ravel())) + "\n" for table in BY_PAIR))
    write("items.csv", "item,requests\nx,5\ny,20\nz,1\n")
    write("m.uai", UAI)
    write("q.csv", ",x,y,z\nx,1,2,0\ny,0.5,-1,3\nz,0,0,0.25\n")
    write("j.txt", "0.5 2 0 0\n2 0 1 0\n0 1 -1 3\n0 0 3 0\n")
    write("q.qubo", "c gaps\np qubo 0 9 2 2\n0 0 1\n7 7 -2\nc couplers\n0 7 3\n3 7 0.5\n")
    write("q.mtx", "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 4\n2 1 3\n")
    write("spin.coo", "# vartype=SPIN\n0 0 0.5\n0 1 -1\n1 2 2\n")
    write("bits.coo", "# vartype=BINARY\n0 0 0.5\n0 1 -1\n1 3 2\n")
    write("m.evid", "1 2 0")


def problem_of(line):
    command = arguments.parse(["sample", *shlex.split(line)])
    return inputs.read_problem(inputs.settled(command.config | {"model": command.subject}))


def assert_same_model(model, other):
    assert type(model) is type(other)
    for ours, theirs in zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


H = "--graph house.csv"
CASES = {
    f"hard-core {H} --fugacity h.csv": lambda: rrjax.HardCore(GRAPH, fugacity=PER_NODE),
    f"hard-core {H} --fugacity 0.1,0.2,0.3,0.4,0.5,0.6": lambda: rrjax.HardCore(GRAPH, fugacity=PER_NODE),
    f"hard-core {H} --fugacity two.csv --column y": lambda: rrjax.HardCore(GRAPH, fugacity=1 - PER_NODE),
    f"hard-core {H} --fugacity h.csv --match order": lambda: rrjax.HardCore(GRAPH, fugacity=PER_NODE[::-1]),
    f"ising {H} --beta 0.1": lambda: rrjax.Ising(GRAPH, coupling=1, beta=0.1),
    f"ising {H} --beta 0.1 --offset 2": lambda: rrjax.Ising(GRAPH, coupling=1, beta=0.1, offset=2),
    f"ising {H} --beta 0.1 --field 1": lambda: rrjax.Ising(GRAPH, coupling=1, beta=0.1, field=1),
    f"ising {H} --beta -1e-1 --coupling -graph.weights --field h.csv": lambda: rrjax.Ising(
        GRAPH, beta=-0.1, coupling=-np.array(WEIGHTS), field=PER_NODE
    ),
    f"""ising {H} --beta 1 --coupling j.csv --field '{{file="two.csv", column="x"}}'""": lambda: rrjax.Ising(
        GRAPH, beta=1, coupling=np.arange(8) / 10, field=PER_NODE
    ),
    f"ising {H} --weights graph.weights --thresholds h.csv": lambda: rrjax.Ising.from_binary(
        GRAPH, weights=WEIGHTS, thresholds=PER_NODE
    ),
    f"ising {H} --beta 0.1 --condition '=1+1=-1,Zoë d=1'": lambda: rrjax.condition(
        rrjax.Ising(GRAPH, coupling=1, beta=0.1), {3: 1, 4: -1}
    ),
    "ising --qubo q.csv --beta 2": lambda: rrjax.Ising.from_qubo(
        [[1, 2, 0], [0.5, -1, 3], [0, 0, 0.25]], beta=2
    ),
    "ising --qubo q.qubo": lambda: rrjax.Ising.from_qubo({(0, 0): 1, (7, 7): -2, (0, 7): 3, (3, 7): 0.5}),
    "ising --qubo q.mtx": lambda: rrjax.Ising.from_qubo([[4, 0], [6, 0]])._replace(
        graph=rrjax.Graph.from_edges([(1, 0)], weights=[6])
    ),
    "ising --qubo bits.coo": lambda: rrjax.Ising.from_qubo({(0, 0): 0.5, (0, 1): -1, (1, 3): 2}),
    "ising --qubo spin.coo": lambda: rrjax.Ising(
        rrjax.Graph.from_edges([(0, 1), (1, 2)], weights=[-1, 2]),
        beta=1,
        coupling=[1, -2],
        field=[-0.5, 0, 0],
    ),
    "ising --matrix j.txt --beta 0.2": lambda: rrjax.Ising.from_matrix(
        np.diag([2, 1, 3], 1) + np.diag([2, 1, 3], -1), field=[0.5, 0, -1, 0], beta=0.2
    ),
    f"potts {H} --num-colors 2 --beta 0.1 --field two.csv": lambda: rrjax.Potts(
        GRAPH, num_colors=2, beta=0.1, coupling=1, field=BY_STATE
    ),
    f"Random_Cluster {H} --p j.csv --q 1.5": lambda: rrjax.RandomCluster(GRAPH, p=np.arange(8) / 10, q=1.5),
    "colouring --graph path --num-nodes 2 --num-colors 2 --allowed [[1,0],[1,1]]": lambda: rrjax.Coloring(
        graphs.path(2), num_colors=2, allowed=[[True, False], [True, True]]
    ),
    "move-ahead-1 --probabilities items.csv": lambda: rrjax.MoveAhead1([5, 20, 1]),
    "move-ahead-1 --log-probabilities -1,-2000": lambda: rrjax.MoveAhead1(log_probabilities=[-1, -2000]),
    "move-ahead-1 --num-items 3 --ratio 0.5": lambda: rrjax.MoveAhead1([4, 2, 1]),
    f"spin-system {H} --node-weights two.csv --edge-weights pairs.txt": lambda: rrjax.SpinSystem(
        GRAPH, node_weights=BY_STATE, edge_weights=BY_PAIR
    ),
    "spin-system --uai m.uai --evidence m.evid": lambda: rrjax.read_uai("m.uai", evidence={2: 0}),
    "spin-system --graph m.uai": lambda: rrjax.read_uai("m.uai"),
}


@pytest.mark.parametrize("line", CASES)
def test_flags_build_the_model(line):
    problem = problem_of(line)
    assert_same_model(problem.model(), CASES[line]())
    arrays = {name: variable.data for name, variable in problem.variables().items()}
    restored = Problem.restored(problem.kind, problem.scalars(), arrays)
    assert_same_model(restored.model(), problem.model())
    assert restored.digest() == problem.digest()
    assert_same_model(Problem.of(problem.model()).model(), problem.model())
    assert list(restored.labels) == list(problem.labels)


@pytest.mark.parametrize(
    "content",
    [
        "node,spin\nc,-1\na,1\n",
        "c -1\na 1\n",
        "c = -1\na = 1\n",
        "a;b;c\n1;;-1\n",
        "a,c\n1,-1\n",
        ",c,b,a\n0,-1,,1\n",
        "1,,-1,NA,NA,NA\n",
        ",name,answer\n0,a,1.0\n1,b,NA\n2,c,-1.0\n",
        "1\nNA\n-1\nNA\nNA\nNA\n",
    ],
)
def test_a_file_fixes_some_nodes(content):
    write("given.csv", content)
    assert problem_of(f"ising {H} --beta 1 --condition given.csv").fixed == {0: 1, 2: -1}


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (f"ising {H} --beta 1 --condition f.csv", "a,1\nq,1\n", "line 2: the graph has no node 'q'"),
        (f"ising {H} --beta 1 --condition f.csv", "a,1\na,-1\n", "already has a row"),
        (f"ising {H} --beta 1 --condition f.csv", "a,0.5\nb,1\n", "whole number"),
        (
            f"ising {H} --beta 1 --condition f.csv",
            "a,b,c\n1,1,1\n1,-1,1\n",
            r"one column of values.*\(--column\)",
        ),
        (f"ising {H} --beta 1 --condition g.csv", "", "no file g.csv"),
        ("ising --matrix q.csv", "", "q.csv: the edge .* different weights"),
        ("ising --matrix j.txt --field 1", "", "fields on its diagonal"),
        ("ising --matrix spin.coo", "", "signs are reversed.*--qubo"),
        (f"ising --qubo q.csv {H}", "", "leave graph.file"),
        ("ising --qubo q.csv --field 1", "", "leave field"),
        ("potts --qubo q.csv", "", "use it with ising"),
        ("ising --qubo f.csv", "p qubo 0 2 2 1\n0 0 1\n0 1 1\n", "cut short"),
    ],
)
def test_bad_files_of_terms_and_of_fixed_nodes(line, content, message):
    write("f.csv", content)
    with pytest.raises(rrjax.InputError, match=message):
        problem_of(line)


def test_a_gap_in_the_diagonal_of_a_qubo_is_not_passed_over():
    write("gap.csv", ",x,y\nx,NA,2\ny,0,1\n")
    with pytest.warns(rrjax.RRJaxWarning, match="'NA'"):
        problem_of("ising --qubo gap.csv")


def test_a_run_keeps_the_constant_of_a_qubo(shell):
    shell("sample ising --qubo q.csv --statistics exact_log_partition --out q.npz")
    bits, qubo = np.indices((2, 2, 2)).reshape(3, -1).T, np.array([[1, 2, 0], [0.5, -1, 3], [0, 0, 0.25]])
    logs, result = -np.sum(bits @ qubo * bits, axis=1), rrjax.load("q.npz")
    np.testing.assert_allclose(result.model.log_weight(2 * bits - 1), logs, atol=1e-6)
    assert result.statistics["exact_log_partition"].mean == pytest.approx(
        np.log(np.exp(logs).sum()), abs=1e-5
    )


@pytest.mark.parametrize(
    ("flags", "graph"),
    [
        ("grid --shape 3x4 --periodic", graphs.grid((3, 4), periodic=True)),
        ("triangular --shape 3,4", graphs.triangular((3, 4))),
        ("honeycomb --shape 3x3 --periodic false", graphs.honeycomb((3, 3))),
        ("complete --num-nodes 4", graphs.complete(4)),
        ("tree --branching 2 --depth 3", graphs.tree(2, 3)),
        ("random-regular --num-nodes 10 --degree 3 --graph-seed 5", graphs.random_regular(10, 3, seed=5)),
        ("erdos-renyi --num-nodes 20 --graph-p 0.2", graphs.erdos_renyi(20, 0.2)),
        ("house.csv --format edgelist --header --columns target,source --encoding utf-8", None),
    ],
)
def test_flags_build_the_graph(flags, graph):
    found = problem_of(f"hard-core --fugacity 1 --graph {flags}").graph
    if graph is None:
        assert [found.labels[node] for node in found.edges[0]] == ["b", "a"]
    else:
        np.testing.assert_array_equal(found.edges, graph.edges)


def test_every_flag_that_a_reader_names_exists(shell):
    text = "".join(file.read_text("utf-8") for file in (ROOT / "rrjax").rglob("*.py"))
    flags = set(re.findall(r"--[a-z][a-z-]+", shell("sample --help")))
    assert set(re.findall(r"\((--[a-z-]+)\)", text)) <= flags


def test_an_error_in_a_file_of_parameters_names_its_own_flag(shell):
    write("seven.txt", "0\n" + "0.5\n" * 6)
    assert "(--values-header)" in shell.error(f"sample hard-core {H} --fugacity seven.txt")
    assert (
        problem_of(f"hard-core {H} --fugacity seven.txt --values-header").model().fugacity.tolist()
        == [0.5] * 6
    )


@pytest.mark.parametrize(
    "flags",
    [
        f"ising {H} --beta 0.1 --coupling weights --condition a=-1 --method edge",
        f"potts {H} --beta 0.1 --num-colors 3 --field 0,0.1,0.2 --method elimination",
        f"random-cluster {H} --p 0.3 --q 2 --method basic",
        f"coloring {H} --num-colors 200 --method bans",
        "move-ahead-1 --probabilities items.csv --method elimination",
        "spin-system --uai m.uai --evidence m.evid --method elimination",
    ],
)
@pytest.mark.slow
def test_every_model_runs_and_its_result_repeats_it(shell, flags):
    shell(f"sample {flags} --num-samples {COUNT} --out a.zarr")
    result = rrjax.load("a.zarr")
    assert_same_model(result.model, problem_of(flags).model())
    assert_rows(result, rrjax.sample(result.key, result.model, COUNT, method=result.description["method"]))
    shell("run a.zarr --out b.csv")
    assert_rows(rrjax.load("b.csv"), result)
    shell("plot b.csv --kind samples --count 1")


@pytest.mark.parametrize("line", list(CASES)[4::2])
def test_the_axes_of_every_statistic_are_known(line):
    problem = problem_of(line)
    model = problem.model()
    for name in rrjax.statistics.available(model):
        if hasattr(rrjax.statistics, name):
            row = jax.ShapeDtypeStruct((model.size,), np.int32)
            shape = jax.eval_shape(getattr(rrjax.statistics, name)(model), row).shape
            assert tuple(Job(problem, 1, 0, ()).axes_of(name).values()) == shape


CONFIGS = sorted((ROOT / "configs").rglob("*.toml"))


def test_the_configs_cover_every_model_and_can_be_built():
    kinds = set()
    for path in CONFIGS:
        config = inputs.settled(read_config(str(path)))
        problem = inputs.read_problem(config)
        default = rrjax.methods(KINDS[problem.kind].model_type)[0]  # "auto" might run a pilot
        job = job_of(problem, {"method": default} | config)
        kinds.add(job.description["model"])
    assert kinds == set(KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_config_runs(shell, path):
    smaller = " --platform cpu --num-samples 32" * (path.parent.name == "gpu")
    found = shell.json(f"run {shlex.quote(str(path))}{smaller}")
    assert found["complete"]
    assert all(None not in np.ravel(estimate["stderr"]) for estimate in found["statistics"].values())


SURFACE = """
import jax.numpy as jnp
from rrjax.models.base import NodeModel, Potentials

class RoughSurface(NodeModel):
    axes = {"stiffness": (), "tilt": ("node",)}
    num_states = 3

    def to_values(self, states):
        return states.astype("int8") - 1

    def potentials(self):
        heights = jnp.arange(-1.0, 2)
        steps = abs(heights[:, None] - heights[None])
        return Potentials(jnp.outer(self.tilt, heights), -self.stiffness * steps[None])
"""
REGISTRATION = (
    "from rrjax.models.surface import RoughSurface\nREGISTRY = {RoughSurface: (Elimination(),), **REGISTRY}\n"
)


def test_a_new_model_is_one_file_and_its_line_in_the_registry(shell):
    shutil.copytree(ROOT / "rrjax", "rrjax")
    write("rrjax/models/surface.py", SURFACE)
    write(
        "rrjax/samplers/__init__.py", (ROOT / "rrjax/samplers/__init__.py").read_text("utf-8") + REGISTRATION
    )
    write("tilt.csv", "node,tilt\n1,0.5\n0,-1\n")
    line = "sample rough-surface --graph path --num-nodes 2 --stiffness 2 --tilt tilt.csv"
    lines = [f"{line} --statistics exact_marginals --out a.csv", "info a.csv"]
    _, out, err = finish(shell.start_all(lines))
    assert out.endswith("[0, 0]\n"), err
    assert out.count("rough-surface, stiffness = 2, tilt from tilt.csv") == 2
    a, b = np.meshgrid([-1, 0, 1], [-1, 0, 1], indexing="ij")
    weights = np.exp(-a + 0.5 * b - 2 * abs(a - b))
    states, means = np.loadtxt("a.csv", delimiter=",", skiprows=1, usecols=(2, 3), unpack=True)
    assert states.tolist() == [-1, 0, 1] * 2
    np.testing.assert_allclose(means, np.r_[weights.sum(1), weights.sum(0)] / weights.sum(), rtol=1e-5)
