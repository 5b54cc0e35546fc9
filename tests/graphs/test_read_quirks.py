"""Files as people save them, files that can be read in two ways, and files that are wrong."""

import gzip
import io

import numpy as np
import pytest
import scipy.sparse

from rrjax import Graph, InputError, RRJaxWarning, graphs
from rrjax.graphs.reading import read_with_report


@pytest.fixture
def read(tmp_path):
    def read(content, name="graph.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return graphs.read(tmp_path / name, **options)

    return read


def summary(graph):
    """The labels and the edges, as in "a b c: a-b=0.5 b-c=2"."""
    edges = [f"{graph.labels[u]}-{graph.labels[v]}" for u, v in graph.edges]
    if graph.weights is not None:
        edges = [f"{edge}={weight:g}" for edge, weight in zip(edges, graph.weights, strict=True)]
    return f"{' '.join(map(str, graph.labels))}: {' '.join(edges)}".strip()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


NAMED = "a b c: a-b=0.5 b-c=2"
NUMBERED = "1 2 3: 1-2=0.5 2-3=2"
GRAPHML = '<graphml><key id="d" for="edge" attr.name="Cost"><default>2</default></key>{}</graphml>'
GRAPH = """<graph><edge source="b" target="c"/><edge source="a" target="b"><data key="d">0.5</data></edge>
<node id="a"/><node id="b"/><node id="c"/></graph>"""


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a b 0.5\nb c 2", NAMED),
        ("a\t\tb\t0.5\nb\tc\t2\n", NAMED),
        ("a, b, 0.5\n\n , ,\nb , c , 2\n", NAMED),
        ("a|b|0.5\nb|c|2\n", NAMED),
        ("a b 0,5\nb c 2\n", NAMED),
        ('a,b,"0,5"\nb,c,2\n', NAMED),
        ("Von;Nach;Gewicht\na;b;0,5\nb;c;2\n", NAMED),
        ("sep=;\nSOURCE;Target;WEIGHT;;\na;b;0,5;;\nb;c;2;;\n", NAMED),
        ("Roads, 2024\n\nfrom,to,weight\na,b,0.5\n# checked\nb,c,2\n", NAMED),
        ("Roads,,\nExported,today,\nfrom,to,weight\na,b,0.5\nb,c,2\n", NAMED),
        (",source,target,weight\n0,a,b,0.5\n1,b,c,2\n", NAMED),
        ('"from" "to" "weight"\n"1" "a" "b" 0.5\n"2" "b" "c" 2\n', NAMED),
        ('Id,Target,Note,Source,Weight\n7,b,"two\nlines",a,0.5\n8,c,,b,2\n', NAMED),
        ("km,city,other\n0.5,a,b\n2,b,c\n", NAMED),
        (",,\n,a,b,0.5\n,b,c,2\n", NAMED),
        ("a b 0.5 # first\nb c 2\n", NAMED),
        ("a b {'weight': 0.5, 'color': 'red'}\nb c {'weight': 2}\n", NAMED),
        ("J,target,source\n0.5,b,a\n2,c,b\n", NAMED),
        ("Ge\u0300ve\xa0Sud;b;1\xa0234,5\nc;Gève Sud;2\n", "Gève Sud b c: Gève Sud-b=1234.5 c-Gève Sud=2"),
        ("```csv\nfrom,to,weight\na,b,0.5\nb,c,2\n```\n", NAMED),
        ("a,b,1.125\nb,c,2\n", "a b c: a-b=1.125 b-c=2"),
        ("a,b,1.500\nb,c,2.000\n", "a b c: a-b=1.5 b-c=2"),
        ("I,J,j\n1,2,0.5\n2,3,2\n", NUMBERED),
        ("x://a#1 x://b%20\n  // gone\nx://b%20 c\n", "x://a#1 x://b%20 c: x://a#1-x://b%20 x://b%20-c"),
        ('from,to\n"a, A","b ""B"""\n"b ""B""", c\n', 'a, A b "B" c: a, A-b "B" b "B"-c'),
        ("J,j,i\n0.5,2,1\n2,3,2\n", NUMBERED),
        ("i j J\n1 2 0.5\n2 3 2\n", NUMBERED),
        ("# weight source target\n0.5 1 2\n2 2 3\n", NUMBERED),
        ('"# weight source target"\n0.5 1 2\n2 2 3\n', NUMBERED),
        ('"# a","b","c"\n"0","0.5","0"\n"0.5","0","2"\n"0","2","0"\n', NAMED),
        ('"# a",b\nb,c\n', "# a b c: # a-b b-c"),
        ("３ ２\n１\u3000２\u3000０．５\n２ ３ ２\n", NUMBERED),
        ("０,１,２\na,b,０．５\nb,c,２\n", NAMED),
        (",１,２,３\n１,０,０．５,０\n２,０．５,０,２\n３,０,２,０\n", NUMBERED),
        ("第１,東京 ２,－１\n", "第１ 東京 ２: 第１-東京 ２=-1"),
        ("1 2\t0.5\n2 3\t2\n", NUMBERED),
        ("1.0,2.0,5e-1\n2.0,3.0,2\n", NUMBERED),
        ("% sym weighted\n1 2 0.5 1700000\n2 3 2 1700001\n", NUMBERED),
        ("3 2 \r\n1 2 0.5\r\n2 3 2\r\n", NUMBERED),
        ("1;2;−1.234,5\n2;3;1,234\n", "1 2 3: 1-2=-1234.5 2-3=1.234"),
        ("1 2 0.5\n2 3 2\n1 3 1\n", "1 2 3: 1-2=0.5 2-3=2 1-3=1"),
        (
            "New York\tSão Paulo\nSão Paulo\tRome\n",
            "New York São Paulo Rome: New York-São Paulo São Paulo-Rome",
        ),
        ("u v\nv w\n", "u v w: u-v v-w"),
        ("left,right\n0,1\n1,2\n", "0 1 2: 0-1 1-2"),
        ("source,target\n", ":"),
        # Which nodes a list of integers has.
        ("3 0\n1 0\n", "0 1 2 3: 3-0 1-0"),
        ("4 2\n2 1\n", "1 2 3 4: 4-2 2-1"),
        ("900000000000 7\n7 -2\n", "-2 7 900000000000: 900000000000-7 7--2"),
        ("1e+05 99999\n5 99999\n", "5 99999 100000: 100000-99999 5-99999"),
        ("01003 01001\n01001 12001\n", "01003 01001 12001: 01003-01001 01001-12001"),
        ("# Nodes: 3 Edges: 2\n0 4\n4 2\n", "0 2 4: 0-4 4-2"),
        ("# Nodes: 4 Edges: 1\n0 1\n", "0 1 2 3: 0-1"),
        ("4\n0 1\n1 2\n", "0 1 2 3: 0-1 1-2"),
        ("3 2\n0 1 5\n1 2 6\n", "0 1 2: 0-1=5 1-2=6"),
        # Matrices.
        (",a,b,c\na,0,0.5,0\nb,0.5,0,2\nc,0,2,0\n", NAMED),
        ("Distances\n;c;a;b\na;;;0,5\nb;2;;\nc;;;\n", NAMED),
        ("a,b,c\n0,0.5,0\n0.5,0,2\n0,2,0\n", NAMED),
        ("a 0 0.5 0\nb 0.5 0 2\nc 0 2 0\n", NAMED),
        ("  a b c\na - 0.5 0\nb 0.5 - 2\nc 0 2 -\n", NAMED),
        ('"","V1","V2","V3"\n"1",0,0.5,0\n"2",0.5,0,2\n"3",0,2,0\n', NUMBERED),
        ('"X1" "X2" "X3"\n"1" 0 0.5 0\n"2" 0.5 0 2\n"3" 0 2 0\n', NUMBERED),
        (",0,1\n0,False,True\n1,True,False\n", "0 1: 0-1"),
        ("0,1,2,3\n0,1,0,0\n1,0,0,0\n0,0,0,0\n0,0,0,0\n", "0 1 2 3: 0-1=1"),
        ("0 0.5 0\n0.5 0 2\n0 2 0\n", "0 1 2: 0-1=0.5 1-2=2"),
        (npy([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), "0 1 2: 0-1=1"),
        (npy([[0, 1, 2, 3], [1, 2, 3, 0]]), "0 1 2 3: 0-1 1-2 2-3 3-0"),
        # The formats with a header.
        ("c x\np col 4 4\nn 1 5\ne 2 1\ne 1 2\nc y\ne 3 1\ne 1 3\n", "1 2 3 4: 2-1 3-1"),
        ("p sp 3 2\na 1 2 0.5\na 2 3 2\n", NUMBERED),
        ("p edge 2 0\n", "1 2:"),
        ("% x\n5 2\n\n3 4\n2\n2\n", "1 2 3 4 5: 2-3 2-4"),
        ("3 2 11 2\n7 7 2 0.5\n7 7 1 0.5 3 2\n7 7 2 2\n", NUMBERED),
        ("0 3 counties FIPS\n37009 1\n37005\n37171 0\n\n37005 1\n37009\n", "37009 37171 37005: 37009-37005"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 3\n1\t2 .5\n1 3 0\n2 3 2\n", NUMBERED),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n%\n3 3 1\n2 1\n", "1 2 3: 2-1"),
        ("*Network n\n*vertices 3\n*Arcs\n1 2 0.5 c Blue\n*Edges\n2 3 2\n", NUMBERED),
        ('*Vertices 3\n1 "a b"\n*Edgeslist\n1 2 3\n*Partition p\n*Vertices 3\n1\n', "a b 2 3: a b-2 a b-3"),
        ("*Vertices 3\n*Matrix\n0 0.5 0\n0 0 2\n0 0 0\n", NUMBERED),
        (
            'Creator "x"\ngraph [ node [ id 5 graphics [ id 1 ] ]'
            " node [ id 2 ] edge [ source 2 target 5 value 3 ] ]",
            "5 2: 2-5=3",
        ),
        (GRAPHML.format(GRAPH), "a b c: b-c a-b"),
        ('<graphml><graph><node id="n0"><data key="name">x</data></node></graph></graphml>', "x:"),
        (
            b'<?xml version="1.0" encoding="ISO-8859-2"?><graphml><graph><node id="\xa3"/></graph></graphml>',
            "Ł:",
        ),
        (gzip.compress("a b 0.5\rb c 2\r".encode("utf-16"), mtime=0), NAMED),
    ],
)
def test_files_with_one_sensible_reading(read, content, expected):
    assert summary(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("cat,dog\na,b\nb,c\n", {"header": True}, "a b c: a-b b-c"),
        ("cat,dog\na,b\n", {"header": False}, "cat dog a b: cat-dog a-b"),
        ("source,target\nsource,b\n", {"header": False}, "source target b: source-target source-b"),
        ("4 3\n0 1\n1 2\n2 3\n", {"header": True}, "0 1 2 3: 0-1 1-2 2-3"),
        ("4 3\n0 1\n1 2\n2 3\n", {"header": False}, "0 1 2 3 4: 4-3 0-1 1-2 2-3"),
        ("0 1 1\n2 0 1\n1 2 0\n", {"format": "edgelist"}, "0 1 2: 0-1=1 2-0=1 1-2=0"),
        ("0 1 1\n0 0 1\n0 0 0\n", {"format": "matrix"}, "0 1 2: 0-1=1 0-2=1 1-2=1"),
        ("a b 1\nb a 3\n", {"duplicates": "mean"}, "a b: a-b=2"),
        ("a\tb\t1,234\n", {"decimal": ","}, "a b: a-b=1.234"),
        ("a\tb\t1,234\n", {"decimal": "."}, "a b: a-b=1234"),
        ("a;b;1.234\n", {"decimal": ","}, "a b: a-b=1234"),
        ("a,b,12.000\nb,c,17\n", {"decimal": "."}, "a b c: a-b=12 b-c=17"),
        ("city,km\na,0.5\nb,2\n", {"columns": (0, 1)}, "a 0.5 b 2: a-0.5 b-2"),
        ("0.5 1 2\n2 2 3\n", {"columns": "1,2,0"}, NUMBERED),
        ("a likes b\nb likes c\n", {"columns": (0, 2)}, "a b c: a-b b-c"),
        ("p,q,r,s\n9,a,b,0.5\n9,b,c,2\n", {"columns": ["Q", "r", "s"]}, NAMED),
        ("1 2\n2 3\n3 X\n", {"columns": (0, 1)}, "1 2 3 X: 1-2 2-3 3-X"),
        ("a:b\nb:c\n", {"delimiter": ":"}, "a b c: a-b b-c"),
        ("", {"num_nodes": 2}, "0 1:"),
        ("A_\nBG\n", {"index": 1}, "0 1 2: 1-2"),
        (GRAPHML.format("<graph/>" + GRAPH), {"index": 1, "weight": "cost"}, "a b c: b-c=2 a-b=0.5"),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, options, expected):
    with pytest.raises(InputError, match=rf"graph\.txt.*\(--{next(iter(options)).replace('_', '-')}\)"):
        read(content)
    assert summary(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        (
            "0 1 1\n1 0 1\n1 1 0\n",
            "3 × 3 matrix or three weighted edges.*as a matrix",
            "0 1 2: 0-1=1 0-2=1 1-2=1",
        ),
        (
            "1 2 5\n2 3 6\n3 1 7\n",
            "3 × 3 matrix or three weighted edges.*as edges",
            "1 2 3: 1-2=5 2-3=6 3-1=7",
        ),
        ("0 4\n", "3 id.*isolated.*num_nodes", "0 1 2 3 4: 0-4"),
        ("0 1\n1 1\n1 2\n", "self-loop", "0 1 2: 0-1 1-2"),
        ("# Nodes: 3 Edges: 9\n0 1\n1 2\n", "cut short", "0 1 2: 0-1 1-2"),
        ("p edge 3 2\ne 1 2\n", "declares 2 edges but 1", "1 2 3: 1-2"),
        ("a,b\n#tag,b\nb,c\n", "line 2.*comment", "a b c: a-b b-c"),
        ("All our roads\nhere there length\na b 0.5\nb c 2\n", "line 2.*header.*title", NAMED),
        ("from,to\nBern,Ulm\nUlm,BERN\n", "line 3: 'BERN' and 'Bern'", "Bern Ulm BERN: Bern-Ulm Ulm-BERN"),
        (
            "Zürich,Genève\n".encode() + "Genève,Bern\n".encode("cp1252"),
            "partly UTF-8.*line 2",
            "Zürich Genève Bern: Zürich-Genève Genève-Bern",
        ),
        ("x y z\na b\nb c\n", "title", "a b c: a-b b-c"),
        (",a,b\na,0,1\nb,NA,0\n", "line 3.*no edge", "a b: a-b=1"),
        (
            "Zürich,Bern\nBern,Genève\n".encode("cp1252"),
            "encoding",
            "Zürich Bern Genève: Zürich-Bern Bern-Genève",
        ),
    ],
)
def test_a_likely_reading_comes_with_a_warning(read, content, message, expected):
    with pytest.warns(RRJaxWarning, match=message):
        assert summary(read(content)) == expected


HUGE = "1,000,000,000,000 nodes"
ENTITY = '<!DOCTYPE graphml [<!ENTITY a "aaaa">]><graphml><graph><node id="&a;"/></graph></graphml>'


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.txt", "0 1\n1 2\n\n2\n", "line 4: expected 2 values"),
        ("g.txt", "0 1\n1 2 3\n2 3\n3 4\n", "line 2"),
        ("g.txt", "0 1\n1 two\n", "line 2: 'two'"),
        ("g.txt", "a b\nb c 1\nc a 2\n", "line 2"),
        ("g.txt", "0 1 1\n1 2 nan\n", "line 2: expected a finite number"),
        ("g.csv", "from,to,weight\na,b,1\nb,c,\n", "line 3.*empty"),
        ("g.csv", "from,to\na,b\n,c\n", "line 3.*empty"),
        ("g.csv", 'from,to\na,b\nb,"c\nc,d\n', "line 3.*quotation"),
        ("g.csv", ",x,y\na,0,1\nb,1,0\n", "does not match"),
        ("g.csv", "0,1,0,1\n1,0,1,0\n0,1,0,1\n", "not a square matrix"),
        ("g.csv", "0,1,0,1\n1,0,1,0\n0,1,o,1\n1,0,1,0\n", "line 3.*'o'"),
        ("g.csv", "0,1,0,1\n1,0,1,0\n0,1,0\n1,0,1,0\n", "line 3"),
        ("g.csv", "1,2\n2,3\n#N/A,3\n3,4\n", "line 3.*#N/A"),
        ("g.txt", "3 5\n1 2 1\n2 3 1\n", "line 1.*5 edges but 2"),
        ("g.csv", "0,1,\n1,2,5\n2,3,6\n3,4,7\n", "line 1.*empty"),
        ("g.col", "p edge 3 1\ne 1 4\n", "line 2: node 4 is out of range"),
        ("g.col", "p edge 3 3\ne 1 2\n", "cut short"),
        ("g.col", "e 1 2\n", "line 1.*p edge"),
        ("g.graph", "3 1\n2\n3\n\n", "line 2: node 1 lists 2.*read as metis"),
        ("g.gal", "2\n1 1\n3\n2 0\n", "line 3: '3'"),
        ("g.mtx", "%%MatrixMarket matrix coordinate real general\n2 3 0\n", "line 2.*square"),
        ("g.g6", "D?\n", "line 1.*length"),
        ("g.gml", "graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: '2'"),
        ("g.gml", "graph [\nnode [ id 1 ]\n", "cut short"),
        ("g.graphml", "<graphml>\n<graph>\n</graphml>", "line 3.*damaged"),
        ("g.graphml", ENTITY, "entities are not expanded"),
        ("g.uai", "MARKOV\n2\n2 2\n", "read_uai"),
        ("g.npy", npy(np.array([{}, {}])), "never pickles"),
        ("g.npy", npy(np.ones((5, 4))), "neither"),
        (
            "g.npy",
            npy(np.ones((2, 2))).replace(b"(2, 2), }" + b" " * 12, b"(1000000, 1000000), }"),
            "1,000,000 ×",
        ),
        ("g.col", f"p edge {10**12} 1\ne 1 2\n", HUGE),
        ("g.txt", f"{10**12} 1\n1 2 1\n", HUGE),
        ("g.txt", f"# Nodes: {10**12} Edges: 1\n1 2\n", HUGE),
        ("g.graph", f"{10**12} 1\n2\n1\n", HUGE),
        ("g.gal", f"{10**12}\n1 0\n", HUGE),
        ("g.net", f"*Vertices {10**12}\n", HUGE),
        ("g.mtx", f"%%MatrixMarket matrix array real general\n{10**12} {10**12}\n", HUGE),
        ("g.s6", ":~~~~~~~~\n", "68,719,476,735 nodes"),
    ],
)
def test_a_wrong_file_is_named_with_its_line(read, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(content, name)


def test_a_huge_sparse_matrix_is_refused(tmp_path):
    scipy.sparse.save_npz(tmp_path / "g.npz", scipy.sparse.coo_array((10**12, 10**12)))
    with pytest.raises(InputError, match=HUGE):
        graphs.read(tmp_path / "g.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "dimax"}, "did you mean 'dimacs'"),
        ({"header": "yes"}, "true or false"),
        ({"delimiter": "::"}, "one character"),
        ({"columns": "from,too"}, "no column 'too'"),
        ({"columns": [0, 0]}, "two ends"),
        ({"num_nodes": 2}, "num_nodes is 2"),
        ({"index": 1}, "1 graph"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read("from,to\n0,1\n1,2\n", **options)


def test_an_option_of_another_format_is_refused(read):
    with pytest.raises(InputError, match="does not apply"):
        read("p edge 2 1\ne 1 2\n", columns=(0, 1))


def test_a_list_from_zero_equals_from_edges(read):
    pairs = [(5, 2), (0, 7), (2, 3), (3, 5)]
    assert summary(read("".join(f"{u} {v}\n" for u, v in pairs))) == summary(Graph.from_edges(pairs))
    assert read("1 2\n", num_nodes=2).labels == range(1, 3)
    assert read("0 9\n9 4\n", num_nodes=3).labels == (0, 4, 9)


def test_a_line_number_far_into_a_file(read):
    with pytest.raises(InputError, match="line 30002"):
        read("from,to,w\n" + "".join(f"{i},{i + 1},1\n" for i in range(30_000)) + "1,5,x\n")


def test_the_decimal_mark_holds_for_the_whole_file(read):
    """The last rows are read apart from the first, and by themselves could be taken either way."""
    body = "0\t1\t0,5\n" + "".join(f"{i}\t{i + 1}\t1,250\n" for i in range(1, 20_000))
    assert set(read(body).weights) == {0.5, 1.25}


def test_many_names_keep_their_order(read):
    ends = np.random.default_rng(0).integers(20_000, size=(30_000, 2)) * 2 + [0, 1]
    pairs = [(f"n{u}", f"n{v}") for u, v in dict.fromkeys(map(tuple, ends.tolist()))]
    graph = read("from,to\n" + "".join(f"{u},{v}\n" for u, v in pairs))
    assert graph.labels == tuple(dict.fromkeys(name for pair in pairs for name in pair))
    assert [(graph.labels[u], graph.labels[v]) for u, v in graph.edges.tolist()] == pairs


def test_the_report_says_what_was_decided(tmp_path):
    (tmp_path / "g.csv").write_text("Roads\nfrom,to\na,b\nb,a\nb,b\n")
    with pytest.warns(RRJaxWarning):
        _, report = read_with_report(tmp_path / "g.csv")
    assert report.format == "edgelist"
    assert report.notes == (
        "line 1 skipped as a title: 'Roads'",
        "line 2 is a header",
        "from: 'from', to: 'to'",
        "1 self-loop(s) dropped",
        "1 repeated or reversed pair(s) merged",
    )


@pytest.mark.parametrize(
    ("content", "options", "complaint"),
    [
        ('{"nodes": [{"id": 0}, {"id": 1}], "links": [{"source": 0, "target": 1}]}', {}, "this is JSON"),
        ("[[0, 1], [1, 2]]", {}, "this is JSON"),
        ("graph G {\n a -- b;\n}\n", {}, "this is Graphviz DOT"),
        ("(0, 1)\n(1, 2)\n", {"header": False}, "inside a bracket"),
        ("(0, 0) (1, 0) {}\n(0, 0) (0, 1) {}\n", {"columns": (0, 1)}, "inside a bracket"),
    ],
)
def test_what_only_looks_like_a_table_is_refused(read, content, options, complaint):
    with pytest.raises(InputError, match=complaint):
        read(content, **options)


def test_labels_may_be_whole_tuples(read):
    assert read('"(0, 0)","(0, 1)"\n"(0, 1)","(1, 1)"\n').labels == ("(0, 0)", "(0, 1)", "(1, 1)")
