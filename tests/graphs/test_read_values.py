import numpy as np
import pytest

from rrjax import Graph, InputError, RRJaxWarning, graphs

NAMED = Graph.from_edges([(1, 0), (1, 2)], labels=["a", "é", "c c"])
NUMBERED = Graph.from_edges([(1, 0), (1, 2)], labels=range(1, 4))


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "values.csv").write_text(content, encoding="utf-8")
        return tmp_path / "values.csv"

    return file


@pytest.mark.parametrize(
    ("graph", "content", "options"),
    [
        (NAMED, "0.5\n2\n3\n", {}),
        (NAMED, "0.5, 2, 3\n", {}),
        (NAMED, "Fields of the sample\nfield\n0.5\n2\n3\n", {}),
        (NAMED, "0\n0.5\n2\n3\n", {"header": True}),
        (NAMED, "0,5\n2\n3\n", {"delimiter": ";"}),
        (NAMED, "c c,3\na,0.5\ne\u0301,2\n", {}),
        (NAMED, "c c,a,é\n3,0.5,2\n", {}),
        (NAMED, "Field;NAME\n3;c c\n0,5;a\n2;é\n", {}),
        (NAMED, ",0\nc c,3\na,0.5\né,2\n", {}),
        (NAMED, '"x"\n"c c" 3\n"a" 0.5\n"é" 2\n', {}),
        (NAMED, ",town,state,h\n0,c c,X,3\n1,a,X,0.5\n2,é,Y,2\n", {}),
        (NAMED, "node,g,h\nc c,9,3\na,9,0.5\né,9,2\n", {"column": "H"}),
        (NAMED, ",h\n0,0.5\n1,2\n2,3\n", {"match": "order"}),
        (NUMBERED, "3 3\n1 0.5\n2 2\n", {}),
        (NUMBERED, "# h\n０．５\n２\n３\n", {}),
        (NUMBERED, "３,１,２\n３,０．５,２\n", {"header": True}),
        (NUMBERED, '"# h,node"\n3,3\n0.5,1\n2,2\n', {}),
        (NUMBERED, "3.0e+00 3\n1.0e+00 0.5\n2.0e+00 2\n", {}),
        (NUMBERED, "fips,town,rate\n03,x,3\n01,y,0.5\n02,z,2\n", {}),
        (NUMBERED, "3 9 3\n1 9 0.5\n2 9 2\n", {"column": 2}),
    ],
)
def test_node_values(file, graph, content, options):
    assert graphs.read_node_values(file(content), graph, **options).tolist() == [0.5, 2, 3]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.5 1\n2 1\n3 0\n", {}),
        ("node,red,blue\n3,3,0\n1,0.5,1\n2,2,1\n", {}),
        ("node,blue,green,red\n3,0,9,3\n1,1,9,0.5\n2,1,9,2\n", {"column": ["red", "blue"]}),
    ],
)
def test_several_columns(file, content, options):
    assert graphs.read_node_values(file(content), NUMBERED, **options).tolist() == [[0.5, 1], [2, 1], [3, 0]]


@pytest.mark.parametrize(
    ("graph", "content"),
    [
        (NAMED, "0.5\n-2\n"),
        (NAMED, "c c,é,-2\na,é,0.5\n"),
        (NAMED, "J,Target,Source\n-2,c c,é\n0.5,é,a\n"),
        (NUMBERED, "3 2 -2\n1 2 0.5\n"),
        (NUMBERED, ",p,q,J\n0,3,2,-2\n1,1,2,0.5\n"),
    ],
)
def test_edge_values(file, graph, content):
    assert graphs.read_edge_values(file(content), graph).tolist() == [0.5, -2]


@pytest.mark.parametrize(
    ("graph", "content", "message"),
    [
        (NAMED, "a,1\né,2\n", "no row.*'c c'"),
        (NAMED, "a,1\né,2\nd,3\n", "line 3: the graph has no node 'd'"),
        (NAMED, "a,1\né,2\na,3\n", "line 3: 'a' already has a row, in line 1"),
        (NAMED, "a,1\né,two\nc c,3\n", "line 2.*'two'"),
        (NAMED, "a,oops\né,2\nc c,3\n", "no row.*'a'"),
        (NAMED, "a,1,1\né,2\nc c,3,3\n", "line 2.*empty"),
        (NAMED, "1\n2\n", "2 rows for 3 nodes"),
        (NAMED, "", "empty"),
        (NUMBERED, "0 0.5\n1 2\n2 3\n", "line 1.*no node '0'.*--match"),
        (NUMBERED, "0,5\n0,25\n1,5\n", "one number or two.*--delimiter"),
        (NUMBERED, "field\n1,5\n2,25\n3,5\n", "one number or two.*--delimiter"),
    ],
)
def test_bad_node_values(file, graph, content, message):
    with pytest.raises(InputError, match=f"values.csv.*{message}"):
        graphs.read_node_values(file(content), graph)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 5\n1 3 5\n", "line 2.*no edge '1' - '3'"),
        ("1 2 5\n2 1 5\n", "already"),
        ("1 2 5\n", "'2' - '3'"),
    ],
)
def test_bad_edge_values(file, content, message):
    with pytest.raises(InputError, match=message):
        graphs.read_edge_values(file(content), NUMBERED)


AREAS = Graph.from_edges([(0, 1), (1, 2), (2, 3)], labels=[11, 12, 13, 14])
RING = Graph.from_edges([(0, 1), (0, 3), (1, 2), (2, 3)], labels=list("abcd"))
COUNTED = graphs.path(4)


@pytest.mark.parametrize(
    ("graph", "content"),
    [
        (AREAS, "AREA,POLYID,h\n2.5,13,0.3\n1.5,11,0.1\n0.5,14,0.4\n3.5,12,0.2\n"),
        (AREAS, "NAME,POLYID,h\nc,13,0.3\na,11,0.1\nd,14,0.4\nb,12,0.2\n"),
        (AREAS, "pop,h,tract\n7,0.3,13\n8,0.1,11\n9,0.4,14\n6,0.2,12\n"),
        (COUNTED, ",AREA,POLYID,h\n0,2.5,2,0.3\n1,1.5,0,0.1\n2,0.5,3,0.4\n3,3.5,1,0.2\n"),
        (COUNTED, "node,rank,h\n0,2,0.1\n1,0,0.2\n2,3,0.3\n3,1,0.4\n"),
    ],
)
def test_the_labels_are_found_in_any_column(file, graph, content):
    assert graphs.read_node_values(file(content), graph, column="h").tolist() == [0.1, 0.2, 0.3, 0.4]


def test_label_column_settles_which_column_names_the_nodes(file):
    path = file("FID,POLYID,h\n0,2,0.3\n1,0,0.1\n2,3,0.4\n3,1,0.2\n")
    with pytest.raises(InputError, match=r"both 'FID' and 'POLYID'.*--label-column"):
        graphs.read_node_values(path, COUNTED, column="h")
    values = graphs.read_node_values(path, COUNTED, column="h", label_column="POLYID")
    assert values.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert graphs.read_vector(path, column="h", label_column=1)[1] == (2, 0, 3, 1)
    with pytest.raises(InputError, match="two columns"):
        graphs.read_edge_values(path, COUNTED, label_column="POLYID")
    with pytest.raises(InputError, match="leave it or match out"):
        graphs.read_node_values(path, COUNTED, label_column="POLYID", match="order")


def test_a_column_that_may_hold_the_labels_is_not_passed_over_in_silence(file):
    path = file("x,rank,h\n0.5,2,1\n0.5,0,2\n0.5,3,3\n0.5,1,5\n")
    with pytest.warns(RRJaxWarning, match="'rank'.*--label-column"):
        assert graphs.read_node_values(path, COUNTED, column="h").tolist() == [1, 2, 3, 5]
    with pytest.raises(InputError, match=r"line 3.*no node '91'"):
        graphs.read_node_values(file("x,POLYID,h\n.5,13,1\n.5,91,1\n.5,14,1\n.5,12,1\n"), AREAS, column="h")


@pytest.mark.parametrize(
    "content",
    [
        ",a,b,c,d\na,0,5,0,6\nb,5,0,7,0\nc,0,7,0,8\nd,6,0,8,0\n",
        ",d,c,b,a\nd,0,8,0,6\nc,8,0,7,0\nb,0,7,0,5\na,6,0,5,0\n",
        "0 5 0 6\n5 0 7 0\n0 7 0 8\n6 0 8 0\n",
        "0 5 0 6\n0 0 7 0\n0 0 0 8\n0 0 0 0\n",
        "OID,near,far,J\n1,d,c,8\n2,a,b,5\n3,b,c,7\n4,d,a,6\n",
    ],
)
def test_edge_values_from_a_matrix_or_any_two_columns(file, content):
    column = "J" if "J" in content else None
    assert graphs.read_edge_values(file(content), RING, column=column).tolist() == [5, 6, 7, 8]


def test_a_matrix_of_edge_values_must_fit_the_graph(file, tmp_path):
    np.save(tmp_path / "J.npy", np.diag([1.0, 0, 3], 1))
    assert graphs.read_edge_values(tmp_path / "J.npy", COUNTED).tolist() == [1, 0, 3]
    with pytest.raises(InputError, match="entry for '0' - '3', which is no edge"):
        graphs.read_edge_values(file("0 5 0 6\n5 0 7 0\n0 7 0 8\n6 0 8 0\n"), COUNTED)
    with pytest.raises(InputError, match="two values for edge '0' - '1'"):
        graphs.read_edge_values(file("0 5 0 0\n4 0 7 0\n0 7 0 8\n0 0 8 0\n"), COUNTED)
    assert graphs.read_edge_values(file("0.5 1 1 2\n" * 4), RING).shape == (4, 4)  # a row for each edge


def test_half_a_label_is_not_ignored(file):
    with pytest.raises(InputError, match=r"only one end.*--match"):
        graphs.read_edge_values(file("target,J\nc c,-2\na,0.5\n"), NAMED)


def test_values_from_npy(tmp_path):
    path = tmp_path / "values.npy"
    np.save(path, np.arange(6).reshape(3, 2))
    assert graphs.read_node_values(path, NAMED).tolist() == [[0, 1], [2, 3], [4, 5]]
    assert graphs.read_node_values(path, NAMED, column=1).tolist() == [1, 3, 5]
    with pytest.raises(InputError, match="3 rows for 2 edges"):
        graphs.read_edge_values(path, NAMED)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("0.75\n0.25\n", [0, 1]),
        ("0.75 0.25\n", [0, 1]),
        ("Word;P\nthe;0,75\nof;0,25\n", ["the", "of"]),
        ("the,of\n0.75,0.25\n", ["the", "of"]),
        ("0,1\nthe,0.75\nof,0.25\n", ["the", "of"]),
        ("7 0.75\n4 0.25\n", [7, 4]),
    ],
)
def test_vector(file, content, labels):
    values, found = graphs.read_vector(file(content))
    assert (values.tolist(), list(found)) == ([0.75, 0.25], labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,1\na,2\n", "already"),
        ("a,1\nb,2\nTotal,3\n", "line 3.*total"),
        ("item,count\na,n/a\nb,2\nc,3\n", "line 2.*'n/a'"),
        ("item,count\na,about 7\nb,2\nc,3\n", "line 2.*'about 7'"),
        ("item,count\na,12.000\nb,1.234\nc,17\n", "line 2.*--decimal"),
        ("a,1,2\nb,3,4\n", "--column"),
        ("0,7\n0,3\n", "--delimiter"),
    ],
)
def test_bad_vector(file, content, message):
    with pytest.raises(InputError, match=message):
        graphs.read_vector(file(content))
